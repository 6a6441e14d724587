"""What all figures share.

Matplotlib is slow to import, so its classes are imported here only for the type checker. Other
modules name them in annotations, as in "style.Figure".
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from pairspec.base import Floats
from pairspec.covariance import Block
from pairspec.files import PathLike, atomic

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure, SubFigure  # noqa: F401
    from matplotlib.image import AxesImage  # noqa: F401

PLOT_SUFFIXES = (".png", ".pdf", ".svg")

# From Okabe and Ito's colour-blind-safe set.
BLUE, RED, GREEN, PINK, ORANGE = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00"
SKY, BROWN, GREY = "#56B4E9", "#8C510A", "#555555"
COLOURS = [BLUE, ORANGE, RED, SKY, GREEN, BROWN, PINK, GREY, ORANGE, "black", SKY]  # by ℓ
_BEYOND_BAO = 0.6  # h/Mpc
_MARKERS = "o<s>^PDXv*h"
_TREATMENTS = {"bitweights": "PIP", "angular_weights": "upweights", "shifted": "reconstructed"}
MPC = r"h^{-1}\mathrm{Mpc}"


def new_figure(width: float = 6.4, height: float = 4.4) -> "Figure":
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def save_figure(figure: "Figure", path: PathLike) -> None:
    with atomic(path) as temporary:
        figure.savefig(temporary, dpi=160)


def notice(text: str) -> "Figure":
    """Returns a figure that holds only text, in place of one that the results cannot give."""
    figure = new_figure(height=1.6)
    figure.text(0.5, 0.5, text, ha="center", va="center", wrap=True, parse_math=False)
    return figure


def points(ell: int, bins: int = 0) -> dict[str, Any]:
    """Returns the colour, marker and label that every figure uses for this ℓ.

    With many `bins` the marker is small, so that it does not hide the BAO. A higher ℓ is noisier,
    and so lies behind a lower one.
    """
    label, size = rf"$\ell = {ell}$", 4 if bins <= 30 else 2.5 if bins <= 60 else 1.5
    look = {"color": COLOURS[ell], "marker": _MARKERS[ell], "markersize": size, "label": label}
    return look | {"zorder": 2.4 - ell / 100}


def looks(block: Block) -> list[dict[str, Any]]:
    """Returns `points` for each curve of a block: for each ℓ, or for each slice."""
    order = [0, 2, 4, 6, 1, 3, 5, 7, 9]  # the most distinct colours come first
    if isinstance(block.ells[0], str):
        labels = enumerate(rf"$\ell = {name}$" for name in block.ells)
        return [points(order[i % len(order)], len(block.bins)) | {"label": x} for i, x in labels]
    if block.slices is None:
        each = {ell: points(ell, len(block.bins)) for ell in block.ells}
        for ell in (ell for ell in each if ell % 2 and block.symbol == "P"):
            each[ell]["label"] += ", imaginary part"
        return list(each.values())
    return [
        points(order[i % len(order)], len(block.bins))
        | {"label": rf"${low:.3g} \leq {across(block)} < {high:.3g}$"}
        for i, (low, high) in enumerate(block.slices)
    ]


def across(block: Block) -> str:
    """Returns μ or π in LaTeX: the variable of a block's slices."""
    return "\\" + getattr(block.statistic.result, "across", "mu")


def variable(block: Block) -> str:
    """Returns the variable of a block's bins, in LaTeX."""
    return block.statistic.result.variable.replace("rp", "r_p")


def scale(block: Block) -> Floats:
    """Returns the power of k or r by which each bin is multiplied, to make the curves flatter."""
    return np.asarray(block.bins.mean(axis=1) ** block.statistic.plot_power)


def scaled_label(block: Block, symbol: str = "") -> str:
    """Returns the label of an axis that shows `scale` times the statistic, or another `symbol`."""
    statistic, ell = block.statistic, r"_\ell" * (block.slices is None)
    factor = f"{variable(block)}^{statistic.plot_power}".removesuffix("^1")
    arguments = ", ".join([variable(block)] * (block.elements.shape[1] - 1))
    quantity = symbol + ell if symbol else f"{statistic.latex}{ell}({arguments})"
    tracers = [x for role, x in (block.catalogs or {}).items() if role.startswith("data")]
    values = statistic.points * sum(bool(x.mean_value) for x in tracers) // max(len(tracers), 1)
    unit = (
        statistic.plot_unit + ("", r"\,v", r"\,v^2", r"\,v^3")[values]
    )  # v is the unit of any values
    return rf"${factor}\,{quantity}\ \ [{unit}]$"


def frame(ax: "Axes", title: str = "") -> None:
    ax.set_title(title, fontsize="medium")
    ax.tick_params(direction="in", which="both", top=True, right=True)


def logarithmic(axis: "Axis", span: float) -> None:
    """Labels a logarithmic axis in plain numbers. `span` is its largest value over its smallest."""
    from matplotlib import ticker

    axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if span < 1000 else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())


def label_bins(ax: "Axes", block: Block) -> None:
    """Labels the horizontal axis with its variable, and makes it logarithmic if the bins are.

    It is also logarithmic for a spectrum without R0 that goes far beyond the BAO, to show them.
    """
    is_k = block.statistic.result.variable == "k"
    ax.set_xlabel(r"$k\ \ [h\,\mathrm{Mpc}^{-1}]$" if is_k else rf"${variable(block)}\ \ [{MPC}]$")
    widths, centres = np.diff(block.bins).ravel(), block.bins.mean(axis=1)
    is_whole = block.r0 is not None and np.isinf(block.r0).all() and centres[-1] > 10 * centres[0]
    is_log = widths[-1] > 2 * widths[0] and (block.bins.min() or not block.statistic.is_map)
    if (is_whole and centres[-1] > _BEYOND_BAO) or is_log:
        ax.set_xscale("log")
        logarithmic(ax.xaxis, centres[-1] / centres[0])


def truncation(block: Block) -> str:
    """Returns the words of a title that give R0 and how the pairs were treated, if at all."""
    cut = rf"$\theta \geq {block.theta_cut:g}^\circ$" if block.theta_cut else ""
    cut = joined(cut, ", ".join(_TREATMENTS[name] for name in block.treatments or ()))
    if block.r0 is None or np.isinf(block.r0).all():
        return cut
    relation = r"\leq" if np.ptp(block.r0) else "="
    return joined(rf"$R_0 {relation} {block.r0.max():g}\,{MPC}$", cut)


def joined(*notes: str) -> str:
    return "; ".join(filter(None, notes))
