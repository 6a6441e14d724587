"""Statistics of triangles as maps or along their rows, and the survey correction of triples."""

import numpy as np

from pairspec.base import Floats
from pairspec.covariance import Block
from pairspec.estimators import Bispectrum
from pairspec.harmonics import degrees_of
from pairspec.plots import style

MAPS_IN_A_ROW = 5


def height_of(block: Block) -> float:
    """Returns the inches that `draw_all` needs below the curves. The diagonal needs none."""
    if block.statistic.points == 2 or not np.ptp(block.elements[:, 1:], axis=1).any():
        return 0
    return 2.8 if block.elements.shape[1] == 4 else 2.1 * -(-len(block.ells) // MAPS_IN_A_ROW)


def draw_all(figure: "style.SubFigure", block: Block, vector: Floats) -> None:
    """Draws every element, where the curves show only those with equal sides."""
    (_draw_triangles if block.elements.shape[1] == 4 else _draw_maps)(figure, block, vector)


def _draw_triangles(figure: "style.SubFigure", block: Block, vector: Floats) -> None:
    ax, (ells, *sides) = figure.subplots(), block.elements.T
    scaled = vector * block.bins.mean(axis=1)[sides].prod(axis=0)
    ax.axhline(0, color="0.7", linewidth=0.8)
    for index, ell in enumerate(block.ells):
        ax.plot(scaled[ells == index], lw=0.6, **style.points(ell, len(vector)))
    ax.set_xlabel(r"triangle, in the order of $k_1 \leq k_2 \leq k_3$ with $k_3$ fastest")
    ax.set_ylabel(r"$k_1 k_2 k_3\,B_\ell\ \ [h^{-3}\,\mathrm{Mpc}^3]$")
    style.frame(ax)


def _draw_maps(figure: "style.SubFigure", block: Block, vector: Floats) -> None:
    """Draws a map of k1 k2 B_ℓ for each ℓ, all on one colour scale."""
    centres, (ells, first, second) = block.bins.mean(axis=1), block.elements.T
    maps = np.full((len(block.ells), len(centres), len(centres)), np.nan)
    maps[ells, first, second] = vector
    degrees = list(map(degrees_of, block.ells))
    for own, (ours, theirs, sight) in zip(maps, degrees, strict=True):
        if (theirs, ours, sight) in degrees:  # the vector leaves out what only repeats others
            own[:] = np.where(np.isnan(own), maps[degrees.index((theirs, ours, sight))].T, own)
    maps *= np.outer(centres, centres)
    edges, limit = np.append(block.bins[:, 0], block.bins[-1, 1]), np.nanmax(np.abs(maps))
    x = style.variable(block)

    columns = min(len(maps), MAPS_IN_A_ROW)
    axes = figure.subplots(-(-len(maps) // columns), columns, sharey=True, squeeze=False)
    for ax in axes.flat[len(maps) :]:
        ax.set_visible(False)
    for ax, ell, values in zip(axes.flat, block.ells, maps, strict=False):
        mesh = ax.pcolormesh(edges, edges, values, cmap="RdBu_r", vmin=-limit, vmax=limit)
        style.label_bins(ax, block)
        ax.set(xlabel=f"${x}_2$", yscale=ax.get_xscale(), box_aspect=1)
        style.frame(ax, rf"$\ell = {ell}$")
    for ax in axes[:, 0]:
        ax.set_ylabel(f"${x}_1$")
    label = rf"${x}_1 {x}_2\,{block.statistic.latex}_\ell\ \ [{block.statistic.plot_unit}]$"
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
