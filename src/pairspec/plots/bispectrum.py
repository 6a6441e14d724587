"""B_ℓ(k1, k2) as maps, and its survey correction."""

import numpy as np

from pairspec.base import Floats
from pairspec.covariance import Block
from pairspec.estimators import Bispectrum
from pairspec.plots import style

MAPS_IN_A_ROW = 5


def draw_maps(figure: "style.SubFigure", block: Block, vector: Floats) -> None:
    """Draws a map of k1 k2 B_ℓ for each ℓ, all on one colour scale."""
    centres, (first, second) = block.bins.mean(axis=1), np.triu_indices(len(block.bins))
    maps = np.zeros((len(block.ells), len(centres), len(centres)))
    maps[:, first, second] = maps[:, second, first] = vector.reshape(len(maps), -1)
    maps *= np.outer(centres, centres)
    edges, limit = np.append(block.bins[:, 0], block.bins[-1, 1]), np.abs(maps).max()

    columns = min(len(maps), MAPS_IN_A_ROW)
    axes = figure.subplots(-(-len(maps) // columns), columns, sharey=True, squeeze=False)
    for ax in axes.flat[len(maps) :]:
        ax.set_visible(False)
    for ax, ell, values in zip(axes.flat, block.ells, maps, strict=False):
        mesh = ax.pcolormesh(edges, edges, values, cmap="RdBu_r", vmin=-limit, vmax=limit)
        style.label_bins(ax, block)
        ax.set(xlabel="$k_2$", yscale=ax.get_xscale(), box_aspect=1)
        style.frame(ax, rf"$\ell = {ell}$")
    for ax in axes[:, 0]:
        ax.set_ylabel("$k_1$")
    label = rf"$k_1 k_2\,{block.statistic.latex}_\ell\ \ [{block.statistic.plot_unit}]$"
    figure.colorbar(mesh, ax=axes, label=label, shrink=0.8, aspect=12)


def plot_phi(result: Bispectrum) -> "style.Figure":
    """Draws 1 / Φ of the triples over r1 and r2, for three angles between the two sides."""
    figure = style.new_figure(9.6, 3.3)
    r, angles = np.linspace(0, result.r0, 101), (30, 90, 150)
    maps = 1 / result.triple_correction.phi(r, r, np.cos(np.radians(angles)))
    levels = np.linspace(np.floor(50 * maps.min()) / 50, np.floor(50 * maps.max() + 1) / 50, 21)
    axes = figure.subplots(1, len(angles), sharey=True)
    for ax, angle, values in zip(axes, angles, maps, strict=True):
        filled = ax.contourf(r, r, values, levels, cmap="viridis")
        ax.set(xlabel=rf"$r_2\ \ [{style.MPC}]$", box_aspect=1)
        style.frame(ax, rf"$\theta = {angle}^\circ$")
    axes[0].set_ylabel(rf"$r_1\ \ [{style.MPC}]$")
    figure.colorbar(filled, ax=axes, label=r"$\Phi^{-1}(r_1, r_2, \theta)$", format="%.2f")
    return figure
