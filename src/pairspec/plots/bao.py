"""Plots of BAO fits, and of what reconstruction does to a result."""

import numpy as np

from pairspec.base import Floats
from pairspec.covariance import Block
from pairspec.plots import style
from pairspec.theory import BaoFit
from pairspec.theory.bao.fit import BaoSuite
from pairspec.theory.bao.likelihood import LIMITS

_SYMBOLS = {
    "alpha_iso": r"$\alpha_\mathrm{iso}$",
    "alpha_par": r"$\alpha_\parallel$",
    "alpha_perp": r"$\alpha_\perp$",
}
_CONTOURS = 2.30, 6.18, 11.83  # the Δχ² of two parameters that hold 68.3%, 95.4% and 99.7%


def plot_bao(fit: BaoFit) -> "style.Figure":
    """Draws the wiggles and the profile of χ². Below them it draws the α of any mocks."""
    figure = style.new_figure(10.5, 4.8 + 3.4 * bool(fit.suite))
    parts = figure.subfigures(
        1 + bool(fit.suite), squeeze=False, height_ratios=[4.4, 3.4][: 1 + bool(fit.suite)]
    )[:, 0]
    left, right = parts[0].subfigures(1, 2, width_ratios=[1.4, 1])
    _draw_wiggles(left, fit)
    _draw_profile(right.subplots(), fit)
    if fit.suite:
        for name, ax in zip(
            fit.axes, parts[1].subplots(1, len(fit.axes), squeeze=False)[0], strict=True
        ):
            _draw_mocks(ax, fit.suite, name)
    values = (f"{_SYMBOLS[x]} = {fit.parameters[x]:.4f} ± {fit.errors[x]:.4f}" for x in fit.axes)
    quality = rf"$\chi^2$ = {fit.chi2:.1f} for {fit.degrees} degrees of freedom"
    found = rf"BAO at {fit.significance:.1f}$\,\sigma$"
    where = "" if fit.redshift is None else f"$z$ = {fit.redshift:.3f}"
    notes = ",  ".join(values), quality, found, where, style.truncation(fit.curves.block)
    figure.suptitle(style.joined(*notes), size="medium")
    return figure


def _draw_wiggles(figure: "style.SubFigure", fit: BaoFit) -> None:
    """Draws the data and the best model of each fitted ℓ, each minus the model's smooth part."""
    curves, block = fit.curves, fit.curves.block
    rows = np.flatnonzero(curves.used.any(axis=1))
    axes = figure.subplots(len(rows), sharex=True, squeeze=False)[:, 0]
    for row, ax in zip(rows, axes, strict=True):
        used, look = curves.used[row], style.points(block.ells[row], len(block.bins))
        x, scale = block.bins.mean(axis=1)[used], style.scale(block)[used]
        data, model = (scale * (y - fit.smooth)[row, used] for y in (curves.data, curves.model))
        ax.axhline(0, color="0.7", lw=0.8)
        ax.errorbar(x, data, scale * curves.sigma[row, used], ls="", elinewidth=0.8, **look)
        ax.plot(x, model, color="k", lw=1)
        ax.text(0.98, 0.95, look["label"], ha="right", va="top", transform=ax.transAxes)
        style.frame(ax)
    style.label_bins(axes[-1], block)
    figure.supylabel(style.scaled_label(block, rf"\Delta {block.statistic.latex}"), size="medium")
    style.frame(axes[0], "data and best model, minus its smooth part")


def _draw_profile(ax: "style.Axes", fit: BaoFit) -> None:
    (name, alphas), *others = fit.axes.items()
    if not others:
        ax.plot(alphas, fit.profile, color=style.BLUE)
        ax.axhline(fit.significance**2, color="0.3", ls="--", lw=1, label="without wiggles")
        for level in (1, 4, 9):
            ax.axhline(level, color="0.85", lw=0.8, zorder=0)
        top = max(1.5 * fit.significance**2, 12)
        ax.set(xlabel=_SYMBOLS[name], ylabel=r"$\Delta\chi^2$", ylim=(-0.03 * top, top))
        ax.legend(frameon=False)
        style.frame(ax, r"the profile of $\chi^2$")
        return
    across_name, across = others[0]
    shades = [(style.BLUE, x) for x in (0.7, 0.4, 0.15)]
    ax.contourf(across, alphas, fit.profile, [-np.inf, *_CONTOURS], colors=shades)
    ax.plot(fit.parameters[across_name], fit.parameters[name], "k+", clip_on=False)
    ax.autoscale(False)
    ax.axhline(1, color="0.5", lw=0.8)
    ax.axvline(1, color="0.5", lw=0.8)
    ax.set(xlabel=_SYMBOLS[across_name], ylabel=_SYMBOLS[name])
    style.frame(ax, r"the profile of $\chi^2$: 68% (darkest), 95% and 99.7%")


def _draw_mocks(ax: "style.Axes", suite: BaoSuite, name: str) -> None:
    """Draws the histogram of one α, and the Gaussian that the quoted errors predict."""
    (mean, scatter, quoted), values = suite.summary[name], suite.values[name]
    _, edges, _ = ax.hist(values, "auto", color=style.SKY, label=f"scatter {scatter:.4f}")
    x = np.clip(mean + max(scatter, quoted) * np.linspace(-4, 4, 200), *LIMITS)
    height = len(values) * (edges[1] - edges[0]) / (quoted * np.sqrt(2 * np.pi))
    curve = height * np.exp(-(((x - mean) / quoted) ** 2) / 2)
    ax.plot(x, curve, color="k", lw=1, label=f"quoted error {quoted:.4f}")
    ax.axvline(1, color="0.5", lw=0.8)
    ax.set(xlabel=_SYMBOLS[name], ylabel="mocks")
    ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.legend(frameon=False, fontsize="small", loc="upper left")
    error = scatter / np.sqrt(len(values))
    style.frame(ax, f"the mean of {len(values)} mocks is {mean:.4f} ± {error:.4f}")


def plot_before_and_after(
    blocks: list[Block], observed: list[Floats], means: list[Floats], title: str
) -> "style.Figure":
    """Draws one statistic before and after reconstruction, with a panel for each ℓ.

    `observed` has the two data vectors of the data, and `means` those of the mocks' mean. Either
    list may be empty.
    """
    ells = [ell for ell in blocks[1].ells if ell in blocks[0].ells]
    figure = style.new_figure(6.4, 1.2 + 2.0 * len(ells))
    axes = figure.subplots(len(ells), sharex=True, squeeze=False)[:, 0]
    for index, (label, colour) in enumerate({"before": style.GREY, "after": style.RED}.items()):
        block = blocks[index]
        x, marks = (
            block.bins.mean(axis=1),
            {"marker": "o", "markersize": 2.5, "lw": 0 if means else 1},
        )
        for vectors, look in ((observed, marks), (means, {"lw": 1.2})):
            for ell, ax in zip(ells, axes, strict=True) if vectors else ():
                y = vectors[index].reshape(len(block.ells), -1)[block.ells.index(ell)]
                named = label if vectors is (means or observed) else None
                ax.plot(x, style.scale(block) * y, color=colour, label=named, **look)
    for ell, ax in zip(ells, axes, strict=True):
        ax.set_ylabel(style.scaled_label(blocks[1]).replace(r"_\ell", f"_{{{ell}}}"))
        style.frame(ax)
    axes[0].legend(frameon=False)
    shown = ["data (points)"] * bool(observed) + ["mean of the mocks (lines)"] * bool(means)
    style.frame(axes[0], style.joined(title, " and ".join(shown)))
    style.label_bins(axes[-1], blocks[1])
    return figure
