"""Maps of ξ(s, μ) and ξ(r_p, π), and the curves of angular upweights."""

import numpy as np

from pairspec.base import Floats
from pairspec.counting import AngularWeights
from pairspec.covariance import Block
from pairspec.plots import style

SCATTER = r"$\sigma$"  # the label of a map whose values are all positive
_LINEAR_BELOW = 0.01  # the colours of a map are logarithmic in |ξ| above this


def draw_map(ax: "style.Axes", block: Block, vector: Floats, label: str, title: str = "") -> None:
    """Draws a data vector over its bins and slices. An undefined value is grey."""
    from matplotlib import colormaps, colors  # slow to import

    assert block.slices is not None
    edges = np.unique(block.bins)
    values = np.full((len(block.slices), len(edges) - 1), np.nan)  # also in any gaps between bins
    values[:, np.searchsorted(edges, block.bins[:, 0])] = vector.reshape(len(values), -1)
    largest = max(np.abs(np.nan_to_num(values)).max(), 2 * _LINEAR_BELOW)
    linear_below = max(_LINEAR_BELOW, largest / 1e3)
    norm: colors.Normalize = colors.SymLogNorm(linear_below, 0.5, -largest, largest)
    if is_scatter := label == SCATTER and bool(np.any(values > 0)):
        norm, values = colors.LogNorm(), np.where(values > 0, values, np.nan)
    cmap = colormaps["viridis" if is_scatter else "RdBu_r"].with_extremes(bad="0.6")
    across = np.unique(block.slices)
    mesh = ax.pcolormesh(edges, across, values, cmap=cmap, norm=norm, rasterized=True)
    bar = ax.figure.colorbar(mesh, ax=ax, label=label)
    if not is_scatter:
        decades = 10.0 ** np.arange(np.ceil(np.log10(linear_below)), np.log10(largest))
        ticks = [*-decades[::-1], 0, *decades]
        bar.set_ticks(ticks, labels=[f"{x:g}".replace("-", "−") for x in ticks])
    ax.set_ylabel(rf"$\pi\ \ [{style.MPC}]$" if style.across(block) == r"\pi" else r"$\mu$")
    style.label_bins(ax, block)
    style.frame(ax, title)


def plot_upweights(table: AngularWeights) -> "style.Figure":
    figure = style.new_figure()
    ax = figure.subplots()
    ax.axhline(1, color="0.7", linewidth=0.8)
    for index, (term, theta) in enumerate(table.theta.items()):
        ax.loglog(theta, table.values[term], lw=1, **style.points(2 * index) | {"label": term})
    values = np.concatenate(list(table.values.values()))
    if values.max() < 3:  # a linear axis is easier to read
        ax.set_yscale("linear")
    ax.set_xlabel(r"$\theta$  [degrees]")
    ax.set_ylabel(r"angular upweight $A(\theta)$")
    ax.legend(frameon=False)
    style.frame(ax)
    return figure
