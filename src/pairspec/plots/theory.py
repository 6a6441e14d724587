"""Plots of a theory covariance: its integrals, its terms, and its comparison with mocks (§6.3)."""

from dataclasses import replace
from typing import Any

import numpy as np

from pairspec.base import Floats
from pairspec.covariance import Covariance, TheoryCovariance
from pairspec.covariance.calibration import ENOUGH
from pairspec.covariance.gaussian import describe, describe_calibration
from pairspec.covariance.omega import Omega
from pairspec.covariance.windows.rays import SHARES
from pairspec.covariance.windows.terms import Windows
from pairspec.plots import style
from pairspec.plots.suite import draw_matrix, label_blocks

_TERMS = r"$\alpha^2\;{}^2C$", r"$\alpha\;{}^3C$", r"${}^4C$"


def plot_omega(omega: Omega) -> "style.Figure":
    """Plots ²Ω (Eq. 5.11), and ³Ω and ⁴Ω for ℓ = 0 (Eq. 5.13), for the first pair of tracers.

    Each is divided by the volumes of the radial cells, whose growth with r would hide its shape.
    """
    from matplotlib.colors import LogNorm

    terms, edges = next(iter(omega.blocks.values())), omega.basis.edges
    r, volumes = (edges[1:] + edges[:-1]) / 2, 4 * np.pi / 3 * np.diff(edges**3)
    figure = style.new_figure(12, 3.7)
    first, *others = figure.subplots(1, 3)

    def cells(matrix: Floats, order: int) -> Floats:
        """Returns the part of a matrix with ℓ = 2 × `order`, as [radial cell, radial cell].

        Ω has two basis functions in each radial cell, a constant and a slope. The slopes are
        left out.
        """
        own = slice(2 * len(r) * order, 2 * len(r) * (order + 1), 2)
        return matrix[own, own]

    for order in range(omega.basis.orders):
        look = style.points(2 * order) | {"marker": ""}
        first.plot(r, np.diag(cells(terms.two, order)) / volumes, **look)
    first.set_yscale("log")
    style.logarithmic(first.yaxis, first.get_ylim()[1] / first.get_ylim()[0])
    first.set_xlabel(rf"$r\ \ [{style.MPC}]$")
    first.set_ylabel(r"${}^2\Omega_{\ell\ell}(r)\,/\,4\pi r^2\ \ [h^{-3}\,\mathrm{Mpc}^3]$")
    first.legend(framealpha=0.8, edgecolor="none", fontsize="small")
    style.frame(first, "Pairs")
    for ax, points, sampled in zip(others, "34", (terms.three, terms.four), strict=True):
        values = cells(sampled.mean(axis=0), 0) / np.outer(volumes, volumes)
        top = max(float(values.max()), 1e-30)
        norm = LogNorm(top / 1e4, top)
        image = ax.pcolormesh(edges, edges, values.clip(top / 1e4), norm=norm, rasterized=True)
        figure.colorbar(image, label=rf"${{}}^{points}\Omega_{{00}}\,/\,(4\pi r_1 r_2)^2$")
        ax.set(xlabel=rf"$r_1\ \ [{style.MPC}]$", ylabel=rf"$r_2\ \ [{style.MPC}]$")
        ax.set_title({"3": "Triples", "4": "Quads"}[points], fontsize="medium")
    return figure


def plot_windows(windows: Windows) -> "style.Figure":
    """Plots the window functions of the first region and tracer, and the spectrum that was used."""
    figure = style.new_figure(10, 3.7)
    left, right = figure.subplots(1, 2)
    (pair, clustering), region = next(iter(windows.clustering.items())), windows.regions["0"]
    if pairs := region.pairs:
        w, s, m = f"W{pair}", f"S{pair[0]}", f"m{pair[0]}"
        curves = {"clustering": (w, w), "shot noise": (s, s), "RR": (m, m)}
        for (name, ends), colour in zip(
            curves.items(), (style.BLUE, style.RED, "0.5"), strict=True
        ):
            left.plot(pairs.s, pairs.between(*ends).sum(axis=1) @ SHARES, color=colour, label=name)
        left.set(xlabel=rf"$s\ \ [{style.MPC}]$", ylabel=r"$Q(s)\ \ [h^3\,\mathrm{Mpc}^{-3}]$")
        left.legend(frameon=False)
        style.frame(left, "Correlation functions of the windows")
    else:
        left.text(0.5, 0.5, "A periodic box has no window", ha="center")
        left.axis("off")
    k = np.geomspace(
        0.003, max([1, *(x.far.join.k_mesh for x in windows.counts.values() if x.far)]), 300
    )
    for order, values in enumerate(clustering.at(k)[:3]):
        right.plot(k, k * values, **style.points(2 * order) | {"marker": "", "ls": "-"})
    right.set(xscale="log", xlabel=r"$k\ \ [h\,\mathrm{Mpc}^{-1}]$")
    right.set_ylabel(r"$k\,P_\ell(k)\ \ [h^{-2}\,\mathrm{Mpc}^2]$")
    right.legend(frameon=False)
    style.frame(right, "The spectrum of the covariance")
    return figure


def plot_terms(theory: TheoryCovariance) -> "style.Figure":
    """Plots the three terms of Eq. 5.5 as matrices, and the share of each in the variance."""
    figure = style.new_figure(12, 7.4)
    axes = figure.subplot_mosaic("abc;ddd", height_ratios=[1.5, 1])
    terms = theory.alpha**2 * theory.two, theory.alpha * theory.three, theory.four
    for key, name, term in zip("abc", _TERMS, terms, strict=True):
        image = draw_matrix(axes[key], theory, term / np.outer(theory.sigma, theory.sigma), 1)
        axes[key].set_title(name, fontsize="medium")
    figure.colorbar(image, ax=axes["c"], label=r"term$_{ab}\,/\,\sqrt{C_{aa} C_{bb}}$", shrink=0.8)

    shares = dict(zip(_TERMS, terms, strict=True))
    if (randoms := theory.three_randoms + theory.alpha * theory.two_dr + theory.two_rr).any():
        shares["randoms"] = randoms
    if theory.triples is not None:
        shares["three shared points"] = theory.alpha**3 * theory.triples
    if theory.response is not None:
        shares["response to P"] = theory.response
    if theory.super_sample is not None:
        shares["super-sample"] = theory.super_sample
    if theory.calibration:
        shares["connected"] = theory.calibration.connected
    colours = style.BLUE, style.RED, style.GREEN, "0.5", style.ORANGE, "black", "purple", "brown"
    for (name, term), colour in zip(shares.items(), colours, strict=False):
        _along(axes["d"], theory, np.diag(term) / theory.sigma**2, color=colour, label=name)
    axes["d"].set_ylabel("share of the variance")
    figure.legend(loc="outside lower center", ncols=len(shares), frameon=False)
    label_blocks(axes["d"], theory)
    title = f"α = {theory.alpha:.3f}" + f"; sampling noise KL = {theory.noise:.2g}" * bool(
        theory.omega
    )
    figure.suptitle(title, size="medium")
    return figure


def plot_comparison(theory: TheoryCovariance) -> "style.Figure":
    """Plots how a theory covariance compares with mocks or a jackknife (§6.3.3).

    The panels show the ratio of the standard deviations, the discriminant matrix (Eq. 6.14), and
    the difference of the precision matrices. Unlike Eq. 6.13, that difference is the estimate minus
    the theory, and is scaled by the diagonal of the theory's precision matrix.
    """
    if (compared := theory.comparison) is None or theory.precision is None:
        return style.notice(
            "No comparison: it needs mocks or a jackknife of these bins, and an invertible theory."
        )
    figure = style.new_figure(10, 8.2)
    axes = figure.subplot_mosaic("aa;bc", height_ratios=[1, 1.8])
    scatter = (2 * (compared.samples - 1)) ** -0.5
    sigma = np.sqrt(np.diag(theory.at(theory.alpha, compared.shared_randoms)))
    axes["a"].axhspan(1 - scatter, 1 + scatter, color="0.88", lw=0)
    axes["a"].axhline(1, color="0.5", lw=0.8)
    _along(axes["a"], theory, compared.sigma / sigma, color=style.BLUE)
    axes["a"].set_ylabel(rf"$\sigma$ of the {compared.against} / $\sigma$ of the theory")
    axes["a"].set_title(describe(theory.alpha, compared), fontsize="medium")
    label_blocks(axes["a"], theory)

    limit = min(6 * scatter, 1)
    image = draw_matrix(axes["b"], theory, compared.discriminant, limit)
    figure.colorbar(image, shrink=0.8, extend="both")
    axes["b"].set_title(r"Discriminant, $\sqrt{\Psi}^T \hat{C} \sqrt{\Psi} - 1$", fontsize="medium")
    if compared.residual_precision is None:
        axes["c"].text(0.5, 0.5, f"No precision matrix from the {compared.against}", ha="center")
        axes["c"].axis("off")
    else:
        scale = np.sqrt(np.outer(*[np.diag(theory.precision)] * 2))
        image = draw_matrix(axes["c"], theory, compared.residual_precision / scale, limit)
        figure.colorbar(image, shrink=0.8, extend="both")
        title = r"Residual precision, $(\hat{\Psi} - \Psi)_{ab}\,/\,\sqrt{\Psi_{aa} \Psi_{bb}}$"
        axes["c"].set_title(title, fontsize="medium")
    return figure


def plot_calibration(theory: TheoryCovariance) -> "style.Figure":
    """Plots how much the connected part raises the errors, and how it settles with more samples."""
    if (calibration := theory.calibration) is None:
        return style.notice("No calibration: it needs mocks or a jackknife.")
    # A jackknife of the near pairs has other bins, and so gives no comparison.
    compared, samples = theory.comparison, len(calibration.amplitudes)
    noun = compared.noun if compared else "jackknife regions"
    figure = style.new_figure(8, 7)
    above, below = figure.subplots(2)
    plain = replace(theory, calibration=None, response=None, scales=None)
    shared = bool(compared and compared.shared_randoms)
    whole, gaussian = (np.diag(x.at(theory.alpha, shared)) for x in (theory, plain))
    ratios, rest = np.sqrt(whole / gaussian), whole - np.diag(calibration.connected)
    others = [np.sqrt((rest + np.diag(x)) / gaussian) for x in calibration.replicas()] or [ratios]
    spread = np.std(others, axis=0)
    places = np.arange(len(ratios))
    above.bar(places, 2 * spread, 1, bottom=ratios - spread, color="0.88", label="error of the fit")
    _along(above, theory, ratios, color=style.RED, marker="", label="calibrated")
    if compared:
        measured = compared.sigma / gaussian**0.5
        _along(above, theory, measured, color=style.BLUE, ls="", label=compared.against)
    above.set_ylabel(r"$\sigma$ / $\sigma$ of the Gaussian theory")
    above.legend(frameon=False)
    label_blocks(above, theory)

    amplitudes, used = calibration.amplitudes, np.arange(2, samples + 1)
    if amplitudes.size:
        worst = amplitudes @ np.linalg.eigh(amplitudes.T @ amplitudes)[1][:, -1]
        factors = np.array([np.std(worst[:n], ddof=1) for n in used])
        below.plot(used, factors, color=style.RED)
    if calibration.excess.any():
        band = calibration.factor * (1 + ENOUGH * np.array([-1, 1]))
        below.axhspan(*band, color="0.88", lw=0, label=f"±{ENOUGH:.0%}")
        if calibration.enough <= samples:
            below.axvline(calibration.enough, color=style.BLUE, ls="--", lw=1, label="enough")
        below.legend(frameon=False)
    below.set(xlabel=f"{noun} used", ylabel="largest factor on an error, noise included")
    below.set_ylim(bottom=0)
    below.locator_params("x", integer=True)
    style.frame(below)
    for ax in (above, below):
        ax.axhline(1, color="0.5", lw=0.8)
    title = describe_calibration(calibration, noun).replace(". ", ".\n")
    figure.suptitle(title[0].upper() + title[1:], size="medium")
    return figure


def _along(ax: "style.Axes", covariance: Covariance, values: Floats, **look: Any) -> None:
    """Draws one value for each element of the data vector, with a gap between the multipoles."""
    sizes = [size for block in covariance.blocks.values() for size in block.sizes]
    breaks = np.cumsum(sizes)[:-1]
    x = np.insert(np.arange(len(values), dtype=float), breaks, np.nan)
    look.setdefault("marker", ".")
    ax.plot(x, np.insert(values, breaks, np.nan), lw=1, markersize=4, **look)
    ax.set_xlim(-0.5, len(values) - 0.5)
