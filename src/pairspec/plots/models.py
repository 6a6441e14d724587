"""Plots of forecasts and of fitted models."""

import numpy as np

from pairspec.covariance import Block
from pairspec.plots import style
from pairspec.theory import Fit, Forecast

_K_POWER = r"$k\,P_\ell(k)\ \ [h^{-2}\,\mathrm{Mpc}^2]$"
_SYMBOLS = {"bias": "$b$", "beta": r"$\beta$", "sigma_fog": r"$\sigma_\mathrm{FoG}$"}


def plot_forecast(forecast: Forecast) -> "style.Figure":
    """Plots the windowed and the true multipoles, and how R0 and Φ change them (§3.3, §4).

    Differences are shown as a percentage of the first multipole, normally P_0, because the other
    multipoles may cross zero.
    """
    block = Block("P", forecast.bins, forecast.ells, forecast.r0, "", ())
    k, panels = forecast.bins.mean(axis=1), 2 + bool(forecast.radii.size)
    panels += forecast.uncorrected is not None
    figure = style.new_figure(6.4, 1.6 + 1.9 * panels)
    axes = figure.subplots(panels, sharex=True, height_ratios=[1.5, *[1] * (panels - 1)])
    per_cent, unit = 100 / np.abs(forecast.true[0]), f"[% of $P_{forecast.ells[0]}$]"
    for i, ell in enumerate(forecast.ells):
        look = style.points(ell, len(k))
        axes[0].plot(k, k * forecast.true[i], color=look["color"], lw=1)
        axes[0].plot(k, k * forecast.multipoles[i], ls="", **look)
        axes[1].plot(k, (forecast.multipoles - forecast.true)[i] * per_cent, lw=1, **look)
        if forecast.uncorrected is not None:
            change = (forecast.uncorrected - forecast.multipoles)[i] * per_cent
            axes[3].plot(k, change, lw=1, **look)
    worst = np.abs(forecast.by_radius - forecast.true).max(axis=1) * per_cent
    for radius, row, dashes in zip(forecast.radii, worst, (":", "-", "--"), strict=False):
        axes[2].semilogy(k, row, color="0.2", lw=1, ls=dashes, label=f"$R_0 = {radius:g}$")
    axes[1].set_yscale("symlog", linthresh=1)
    for ax in axes[1:3]:
        ax.yaxis.set_major_formatter("{x:g}")
    differences = "windowed − true", r"largest over all $\ell$", r"without $\Phi$ − with"
    for ax, label in zip(axes, [_K_POWER, *(f"{x}\n{unit}" for x in differences)], strict=False):
        ax.axhline(float(label.startswith("largest")), color="0.7", lw=0.8, zorder=0)
        ax.set_ylabel(label)
        style.frame(ax)
    axes[0].legend(frameon=False)
    for ax in axes[2:3]:
        ax.legend(frameon=False, ncols=3, fontsize="small", loc="lower left")
    style.frame(axes[0], style.joined(style.truncation(block), "windowed (points), true (lines)"))
    style.label_bins(axes[-1], block)
    return figure


def plot_fit(fit: Fit) -> "style.Figure":
    """Plots the measured multipoles with the best model, and the residuals below them."""
    figure = style.new_figure(height=6)
    above, below = figure.subplots(2, sharex=True, height_ratios=[2.4, 1])
    k, residuals = fit.block.bins.mean(axis=1), (fit.data - fit.model) / fit.sigma
    for i, ell in enumerate(fit.block.ells):
        look = style.points(ell) | {"ls": ""}
        above.plot(k, k * fit.model[i], color=look["color"], lw=1)
        data, sigma = k * fit.data[i], k * fit.sigma[i]
        for some, own in ((fit.used[i], {}), (~fit.used[i], {"mfc": "white", "label": None})):
            above.errorbar(k[some], data[some], sigma[some], elinewidth=0.8, **look | own)
            below.plot(k[some], residuals[i, some], **look | own)
    limit = max(4, 1.2 * np.abs(residuals[fit.used]).max())
    below.set(ylim=(-limit, limit), ylabel=r"(data − model) / $\sigma$")
    below.axhspan(-1, 1, color="0.9", lw=0, zorder=0)
    above.axhline(0, color="0.7", lw=0.8, zorder=0)
    above.set_ylabel(_K_POWER)
    above.legend(frameon=False)
    values = (
        f"{_SYMBOLS.get(name, name.replace('$', ''))} = {value:.3f} ± {fit.errors[name]:.3f}"
        for name, value in fit.parameters.items()
    )
    quality = rf"$\chi^2$ = {fit.chi2:.1f} for {fit.degrees} degrees of freedom"
    unused = "" if fit.used.all() else "open points are not fitted"
    style.frame(above, f"{',  '.join(values)}\n{style.joined(quality, unused)}")
    style.frame(below)
    style.label_bins(below, fit.block)
    return figure
