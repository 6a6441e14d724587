"""A suite's matrices, and the χ² of its mocks."""

from typing import Any

import numpy as np

from pairspec.base import Floats
from pairspec.covariance import Block, Covariance, SampleCovariance, find_outliers
from pairspec.covariance.matrix import correlation_of
from pairspec.covariance.outliers import FALSE_ALARMS, FEWEST_MOCKS
from pairspec.plots import style

_MOST_NAMED = 8
_MOST_TICKS = 14  # along a whole data vector


def plot_correlation(result: Covariance) -> "style.Figure":
    return _matrix(result, result.correlation, "Correlation", r"$C_{ab}\,/\,\sqrt{C_{aa} C_{bb}}$")


def plot_precision(suite: SampleCovariance) -> "style.Figure":
    mocks, size = suite.samples.shape
    if suite.precision is None:
        few = f"{size} bins need at least {size + 3} mocks, and there are {mocks}"
        cause = few if suite.hartlap <= 0 else "the covariance is singular"
        return style.notice(f"There is no precision matrix: {cause}.")
    label = r"$\Psi_{ab}\,/\,\sqrt{\Psi_{aa} \Psi_{bb}}$"
    name = f"Precision (Hartlap factor {suite.hartlap:.2f})"
    return _matrix(suite, correlation_of(suite.precision), name, label)


def _matrix(result: Covariance, matrix: Floats, name: str, label: str) -> "style.Figure":
    figure = style.new_figure(6.4, 5.7)
    ax = figure.subplots()
    figure.colorbar(draw_matrix(ax, result, matrix, 1), label=label, shrink=0.85)
    label_blocks(ax, result)
    first, *others = result.blocks.values()
    source = "by jackknife"
    if isinstance(result, SampleCovariance):
        source = f"of {len(result.ids)} mocks"
    radius = "" if others else style.truncation(first)
    ax.set_title(style.joined(f"{name} {source}", radius), size="medium")
    return figure


def draw_matrix(
    ax: "style.Axes", result: Covariance, matrix: Floats, limit: float
) -> "style.AxesImage":
    """Draws a matrix with colours from −limit to limit, and lines between the multipoles."""
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-limit, vmax=limit, origin="lower")
    for end in _multipoles(result)[0]:
        ax.axhline(end, color="k", lw=0.6)
        ax.axvline(end, color="k", lw=0.6)
    _mark(ax.xaxis, result)
    _mark(ax.yaxis, result)
    return image


def _mark(axis: "style.Axis", result: Covariance) -> None:
    """Marks round values of k or r along a data vector, and names the multipoles beyond them."""
    from matplotlib.ticker import MaxNLocator

    (_, middles, names), places, values, start = _multipoles(result), [], [], 0
    length = sum(map(len, result.blocks.values()))
    for block in result.blocks.values():
        for size, _ in _parts(block):
            centres = block.bins.mean(axis=1)
            if size == len(centres) > 1 and (most := round(_MOST_TICKS * size / length)):
                ticks = np.asarray(
                    MaxNLocator(most + 1, steps=[1, 2, 5]).tick_values(*centres[[0, -1]])
                )
                at = np.interp(ticks, centres, np.arange(size), np.nan, np.nan)
                is_shown = (at > 0.06 * size) & (at < 0.94 * size)  # clear of the next multipole
                places += (start + at[is_shown]).tolist()
                values += [f"{x:g}" for x in ticks[is_shown]]
            start += size
    axis.remove_overlapping_locs = False
    axis.set_ticks(places, values, minor=True, size="x-small")
    axis.set_ticks(middles, names)
    axis.set_tick_params(which="major", length=0, pad=26 if axis.axis_name == "y" else 16)  # type: ignore[attr-defined]
    if axis.axis_name == "x" and (len(result.blocks) > 2 or len(names) > 3):  # type: ignore[attr-defined]
        axis.set_tick_params(which="minor", labelrotation=90)
        axis.set_tick_params(which="major", pad=26)


def label_blocks(ax: "style.Axes", result: Covariance) -> None:
    """Labels a horizontal axis that runs along the data vector."""
    for end in _multipoles(result)[0]:
        ax.axvline(end, color="k", lw=0.6)
    _mark(ax.xaxis, result)
    spans = (
        f"${_variables(x)}$ from {x.bins.min():g} to {x.bins.max():g}"
        + (f", for one slice in ${style.across(x)}$ after another" if x.statistic.is_map else "")
        + f" ({title})" * (len(result.blocks) > 1)
        for title, x in result.blocks.items()
    )
    ax.set_xlabel("within each block, " + ";\n".join(spans))


def _variables(block: Block) -> str:
    name = style.variable(block)
    sides = range(1, block.elements.shape[1])
    return ", ".join(f"{name}_{side}" for side in sides) if block.statistic.points == 3 else name


def _multipoles(result: Covariance) -> tuple[Floats, Floats, list[str]]:
    """Returns the borders, the middles and the labels of the multipoles along the data vector."""
    tracers = {
        name: f" ({name[-2:]})" * (name[-3:] in ("_11", "_12", "_22")) for name in result.blocks
    }
    if len({(x.symbol, tracers[name]) for name, x in result.blocks.items()}) < len(tracers):
        tracers = {name: f"\n{name}" for name in tracers}  # only their names tell them apart
    parts = [
        (size, label + tracers[x]) for x, y in result.blocks.items() for size, label in _parts(y)
    ]
    sizes = np.array([size for size, _ in parts])
    ends = np.cumsum(sizes) - 0.5
    return ends[:-1], ends - sizes / 2, [name for _, name in parts]


def _parts(block: Block) -> list[tuple[int, str]]:
    """Returns the length and the label of each multipole or wedge. Many slices are one part."""
    latex, size = block.statistic.latex, len(block.cells)
    if block.slices is None:
        return [
            (n, f"${latex}_{{{ell}}}$") for n, ell in zip(block.sizes, block.ells, strict=True) if n
        ]
    if block.statistic.is_map or not 1 < len(block.slices) <= _MOST_NAMED:
        return [(len(block), f"${latex}$")]
    return [(size, rf"${latex}_{{\mu = {x:.2g}}}$") for x in block.slices.mean(axis=1)]


def plot_chi2(suite: SampleCovariance, observed: Floats | None) -> "style.Figure":
    """Draws the χ² of each mock against the others, and that of the `observed` data vector."""
    if (test := find_outliers(suite)) is None:
        return style.notice(f"Outliers can be told only among {FEWEST_MOCKS} or more mocks.")
    mocks, size = suite.samples.shape
    figure = style.new_figure(6.4, 4.2)
    ax = figure.subplots()
    beyond, place = test.chi2 > test.limit, np.arange(1, mocks + 1)
    ax.plot(place[~beyond], test.chi2[~beyond], "o", color=style.BLUE, markersize=3)
    ax.plot(place[beyond], test.chi2[beyond], "o", color=style.RED, markersize=5)
    for id_ in test.ids[:_MOST_NAMED]:
        i = suite.ids.index(id_)
        side, align = (5, "left") if i < mocks / 2 else (-5, "right")
        look: dict[str, Any] = {"ha": align, "va": "center", "size": "small", "parse_math": False}
        ax.annotate(id_, (i + 1, test.chi2[i]), (side, 0), textcoords="offset points", **look)

    label = f"exceeded in {FALSE_ALARMS:.0%} of Gaussian suites"
    ax.axhline(test.limit, color=style.RED, ls="--", lw=1, label=label)
    if full := test.degrees == size:
        ax.axhline(size, color="0.4", lw=1, label=f"expected: {size}")
    if full and observed is not None and suite.precision is not None:
        residual = observed - suite.mean
        chi2 = residual @ suite.precision @ residual * mocks / (mocks + 1)
        ax.axhline(chi2, color=style.GREEN, lw=1.5, label=f"data: {chi2:.1f}")
    if not full or ax.get_ylim()[1] > 10 * size:
        ax.set_yscale("log")
        style.logarithmic(ax.yaxis, ax.get_ylim()[1] / ax.get_ylim()[0])
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.set_xlabel("mock, in the suite's order")
    ax.set_ylabel(r"$\chi^2$ against the other mocks" if full else r"$\chi^2$ of the worst bin")
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    found = f"{len(test.ids) or 'No'} outlier{'s' * (len(test.ids) != 1)} among {mocks} mocks"
    style.frame(ax, found if full else f"{found}; no usable full $\\chi^2$ of {size} bins")
    return figure
