"""What all figures share.

Matplotlib is slow to import, so its classes are imported here only for the type checker. Other
modules name them in annotations, as in "style.Figure".
"""

from typing import TYPE_CHECKING, Any

import numpy as np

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
_MARKERS = "o<s>^PDXv*h"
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

    With many `bins` the marker is small, so that it does not hide the BAO.
    """
    label, size = rf"$\ell = {ell}$", 4 if bins <= 60 else 1.5
    return {"color": COLOURS[ell], "marker": _MARKERS[ell], "markersize": size, "label": label}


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
    """Labels the horizontal axis with k or r, and makes it logarithmic if the bins are.

    It is also logarithmic for a wide spectrum without R0, so that the BAO can be seen.
    """
    is_k = block.statistic.result.variable == "k"
    ax.set_xlabel(r"$k\ \ [h\,\mathrm{Mpc}^{-1}]$" if is_k else rf"$r\ \ [{MPC}]$")
    widths, centres = np.diff(block.bins).ravel(), block.bins.mean(axis=1)
    is_whole = block.r0 is not None and np.isinf(block.r0).all() and centres[-1] > 10 * centres[0]
    if is_whole or widths[-1] > 2 * widths[0]:
        ax.set_xscale("log")
        logarithmic(ax.xaxis, centres[-1] / centres[0])


def truncation(block: Block) -> str:
    """Returns the words of a title that give R0, or no text if there is none."""
    if block.r0 is None or np.isinf(block.r0).all():
        return ""
    relation = r"\leq" if np.ptp(block.r0) else "="
    return rf"$R_0 {relation} {block.r0.max():g}\,{MPC}$"


def joined(*notes: str) -> str:
    return "; ".join(filter(None, notes))
