"""The curves of a result, such as P_ℓ(k) or w_p(r_p), alone or beside a suite of mocks."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from pairspec.base import Floats, InputError, check_type
from pairspec.covariance import Block, SampleCovariance
from pairspec.estimators import Measurement
from pairspec.files import PathLike, check_output
from pairspec.plots import bispectrum, sliced, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure


def plot(
    result: Measurement | None,
    path: PathLike | None = None,
    *,
    mocks: Sequence[Measurement] = (),
    ax: "Axes | None" = None,
) -> "Figure":
    """Draws a result, such as k P_ℓ(k) or r_p w_p(r_p), and saves the figure if a path is given.

    A new figure of a bispectrum also has maps over k1 and k2, or all its triangles. ξ(s, μ) and
    ξ(r_p, π) are drawn as a map: of the result, or else of the mean of the mocks.

    Args:
        result: The result to draw as points.
        path: The file to write, which ends in .png, .pdf or .svg.
        mocks: Results to draw as their mean, in a band of their standard deviation.
        ax: The axes to draw on; by default those of a new figure.
    """
    if path is not None:
        check_output(path, style.PLOT_SUFFIXES)
    if isinstance(mocks, Measurement):
        mocks = [mocks]
    if result is None and len(mocks) == 1:
        result, mocks = mocks[0], ()
    block = _common([*([] if result is None else [result]), *mocks])
    samples = np.array([mock.vector for mock in mocks])
    ax = ax or _canvas(block, 4.4, result.vector if result else samples.mean(axis=0)).subplots()
    if block.statistic.is_map:
        _draw_map(ax, block, result, samples)
    else:
        _draw(ax, block, result, samples)
        style.label_bins(ax, block)
    if path is not None:
        style.save_figure(_root(ax), path)
    return _root(ax)


def plot_with_bars(result: Measurement, sigma: Floats) -> "Figure":
    """Draws a result with the error bars `sigma`, which has a value for each of its elements."""
    block, figure = Block.of(result), plot(result)
    if not block.statistic.is_map:
        values, errors = (style.scale(block) * _curves(block, x) for x in (result.vector, sigma))
        for look, y, bar in zip(style.looks(block), values, errors, strict=True):
            figure.axes[-1].errorbar(result.centres, y, bar, fmt="none", color=look["color"], lw=1)
    return figure


def plot_with_errors(observed: Measurement | None, suite: SampleCovariance) -> "Figure":
    """Draws a suite's multipoles. A second panel shows their scatter, which is often tiny."""
    (block,) = suite.blocks.values()
    scatter = np.where(np.isnan(suite.mean), np.nan, suite.sigma)
    if block.statistic.is_map:
        left, right = style.new_figure(10.5, 4.2).subplots(1, 2)
        _draw_map(left, block, observed, suite.samples)
        sliced.draw_map(right, block, scatter, sliced.SCATTER, f"scatter of {len(suite.ids)} mocks")
        return _root(left)
    canvas = _canvas(block, 5.8, observed.vector if observed else suite.mean)
    above, below = canvas.subplots(2, sharex=True, height_ratios=[2.4, 1])
    _draw(above, block, observed, suite.samples)

    x = block.bins.mean(axis=1)
    mean, sigma = (_curves(block, vector) for vector in (suite.mean, scatter))
    if block.symbol == "P" and 0 in block.ells and np.all((p0 := mean[block.ells.index(0)]) > 0):
        scale, label = 100 / p0, r"$\sigma_\ell\,/\,P_0\ \ [\%]$"
    else:
        scale, label = style.scale(block), style.scaled_label(block, r"\sigma")
    for look, row in zip(style.looks(block), sigma, strict=True):
        below.plot(x, scale * row, lw=1, **look)
    low, high = np.fmin.reduce(scale * sigma, None), np.fmax.reduce(scale * sigma, None)
    if high > 10 * low > 0:
        below.set_yscale("log")
        style.logarithmic(below.yaxis, high / low)
    else:
        below.set_ylim(bottom=0)
    below.set_ylabel(label)
    style.label_bins(below, block)
    style.frame(below)
    return _root(below)


def _canvas(block: Block, height: float, vector: Floats) -> "Figure | SubFigure":
    """Returns the figure for the curves. For a bispectrum, all of `vector` is drawn below it."""
    if not (heights := [height, bispectrum.height_of(block)])[1]:
        return style.new_figure(height=height)
    parts: Any = style.new_figure(9, sum(heights)).subfigures(2, height_ratios=heights)
    bispectrum.draw_all(parts[1], block, vector)
    return cast("SubFigure", parts[0])


def _root(ax: "Axes") -> "Figure":
    figure = ax.get_figure(root=True)
    assert figure is not None
    return figure


def _curves(block: Block, vectors: Floats) -> Floats:
    """Reshapes data vectors to [..., ℓ, bin]. Of triangles it keeps those with equal sides."""
    ells, *sides = block.elements.T
    curves = np.full((*vectors.shape[:-1], len(block.ells), len(block.bins)), np.nan)
    shown = np.ptp(sides, axis=0) == 0
    curves[..., ells[shown], sides[0][shown]] = vectors[..., shown]
    return curves


def _common(results: Sequence[Measurement]) -> Block:
    """Returns the block that all the results share, or refuses them if they differ."""
    if not results:
        raise InputError("there is nothing to plot")
    first = results[0]
    for other in results:
        check_type(other, "what is plotted (several go in `mocks`)", Measurement)
        if not replace(Block.of(other), r0=None).has_bins_of(replace(Block.of(first), r0=None)):
            raise InputError("results in one plot must share their statistic, bins and multipoles")
    return Block.of(first)


def _draw(ax: "Axes", block: Block, result: Measurement | None, samples: Floats) -> None:
    x, scale, mocks = block.bins.mean(axis=1), style.scale(block), len(samples)
    samples = scale * _curves(block, samples.reshape(mocks, len(block)))
    ax.axhline(0, color="0.7", linewidth=0.8)
    for i, look in enumerate(style.looks(block)):
        if not block.sizes[i]:  # this multipole only repeats another
            continue
        if mocks:
            mean, scatter = samples[:, i].mean(axis=0), samples[:, i].std(0, ddof=min(1, mocks - 1))
            low, high = mean - scatter, mean + scatter
            ax.fill_between(x, low, high, color=look["color"], alpha=0.25, lw=0)
            ax.plot(x, mean, color=look["color"], label=None if result else look["label"])
        if result:
            values = scale * _curves(block, result.vector)[i]
            ax.plot(x, values, ls="" if mocks else "-", lw=1, **look)

    suite = rf"mean $\pm\,1\sigma$ of {mocks} mock{'s' * (mocks > 1)}" if mocks else ""
    suite = f"data (points) and {suite}" if result and mocks else suite
    ax.set_ylabel(style.scaled_label(block))
    ax.legend(frameon=False, ncols=1 + len(block.ells) // 4)
    style.frame(ax, style.joined(style.truncation(block), suite))


def _draw_map(ax: "Axes", block: Block, result: Measurement | None, samples: Floats) -> None:
    label = rf"${block.statistic.latex}({style.variable(block)}, {style.across(block)})$"
    subject = "data" * bool(len(samples)) if result else f"mean of {len(samples)} mocks"
    title = style.joined(style.truncation(block), subject)
    sliced.draw_map(ax, block, result.vector if result else samples.mean(axis=0), label, title)
