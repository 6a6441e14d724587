"""A window matrix for the models that perturbation theory can give: ℓ ≤ 4, and low k.

What the other columns would add depends little on the model. So it is found for many typical
spectra, and their few principal components become templates with wide priors.
"""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np

from pairspec.base import Floats, log, warn
from pairspec.distortions import kaiser_lorentzian
from pairspec.estimators import CorrelationFunction, PowerSpectrum
from pairspec.estimators.constraint import typical_power
from pairspec.quadrature import Model, shell_volumes, unchecked
from pairspec.theory.window_matrix import WindowMatrix
from pairspec.theory.xi_window import XiWindow, predicted

LAST_ELL, LAST_K, BEYOND_BINS = 4, 0.35, 1.1  # k ends at LAST_K, or this factor beyond the bins
_VOLUME = 1e10  # (Mpc/h)³; the templates suit the errors of at least this volume
_NEGLIGIBLE = 0.25  # the √Δχ² that the templates may leave, for the worst typical spectrum
_MOST_TEMPLATES = 12
_PRIOR = 5.0  # a prior's width, over the largest amplitude that a typical spectrum needs
_TAILS = 20.0  # the paper's W moves about 1% of P_0 beyond this distance in k, times R0


def shortened(
    window: WindowMatrix | XiWindow, result: PowerSpectrum | CorrelationFunction
) -> WindowMatrix | XiWindow:
    """Returns the short form of a result's window matrix, with its templates."""
    ells = tuple(ell for ell in window.theory_ells if ell <= LAST_ELL)
    blocks = window.matrix.reshape(len(window.matrix), len(window.theory_ells), -1)
    blocks = blocks[:, [window.theory_ells.index(ell) for ell in ells]]
    short: WindowMatrix | XiWindow
    if isinstance(window, WindowMatrix):
        k = window.k[window.k <= max(LAST_K, BEYOND_BINS * window.bins.max())]
        columns = blocks[..., : len(k)].reshape(len(blocks), -1)
        short = replace(window, k=k, theory_ells=ells, matrix=columns)
        _check_range(short)
    else:
        short = replace(window, theory_ells=ells, matrix=blocks.reshape(len(blocks), -1))

    amplitude = _amplitude(window, result)
    with unchecked():
        each = [predicted(window, x) - predicted(short, x) for x in _typical_spectra()]
    errors = _errors(result, amplitude)
    left_out = amplitude * np.array(each) / errors
    left, values, right = np.linalg.svd(left_out, full_matrices=False)
    amplitudes = left * values  # [spectrum, component]
    remainders = np.sqrt(np.cumsum(amplitudes[:, ::-1] ** 2, axis=1))[:, ::-1].max(axis=0)
    count = min(int(np.sum(remainders > _NEGLIGIBLE)), _MOST_TEMPLATES)
    log.info(
        "the short window leaves out a √Δχ² of up to %.2g in %.3g (Gpc/h)³, and has %d templates "
        "for that",
        *(remainders[0], _volume(result) / 1e9, count),
    )
    if count < len(remainders) and remainders[count] > 2 * _NEGLIGIBLE:
        warn(
            f"the templates of the short window leave a √Δχ² of up to {remainders[count]:.2g}: use "
            "the full window, or bins on larger scales"
        )
    widths = _PRIOR * np.abs(amplitudes[:, :count]).max(axis=0)
    templates = widths[:, None] * right[:count] * errors if count else None
    return replace(short, templates=templates, left_out=float(remainders[0]))


def _check_range(short: WindowMatrix) -> None:
    """Warns of the bins that an R0 mixes with wavenumbers beyond the last column."""
    needed = short.bins[:, 1] + _TAILS / short.r0
    if (is_cut := needed > short.k[-1] + 0.01).any():
        warn(
            f"R0 = {short.r0[is_cut].min():g} mixes k up to {needed.max():.2g} into the bins, but "
            f"the short window ends at {short.k[-1]:.2g}. So the bins from k = "
            f"{short.bins[is_cut].min():.2g} on rely on its templates: measure without R0, or use "
            "the full window"
        )


def _typical_spectra() -> list[Model]:
    """Returns spectra with various fingers of God, β, slopes and one-halo terms."""

    def spectrum(
        k: Floats, mu: Floats, sigma: float, beta: float, tilt: float, halo: float
    ) -> Floats:
        shape = typical_power(k) * (0.1 + k / 0.15) ** tilt + halo / (1 + k**2)
        return shape * kaiser_lorentzian(k, mu, 1, beta, sigma)

    shapes = [(0.25, 0, 0), (0.6, -0.7, 0), (0.6, 0, 0.04), (0.25, -0.4, 0.02)]
    each = itertools.product([0, 1, 2, 3.5, 5, 7], shapes)
    return [partial(spectrum, sigma=s, beta=b, tilt=t, halo=h) for s, (b, t, h) in each]


def _amplitude(
    window: WindowMatrix | XiWindow, result: PowerSpectrum | CorrelationFunction
) -> float:
    """Returns the factor from `typical_power` to the result. nP is at least 1 at k = 0.2."""
    with unchecked():
        typical = predicted(window, lambda k, mu: typical_power(k) * (1 + 0.4 * mu**2) ** 2)
        typical -= predicted(window, lambda k, mu: 0 * k * mu)  # any offset
    weighted = typical / _errors(result, 1) ** 2
    least = (result.effective.shot_noise or 1) / typical_power(np.array(0.2))
    return max(float(weighted @ result.vector / (weighted @ typical)), float(least))


def _volume(result: PowerSpectrum | CorrelationFunction) -> float:
    return max(result.effective.volume or 0, _VOLUME)


def _errors(result: PowerSpectrum | CorrelationFunction, amplitude: float) -> Floats:
    """Returns rough errors of the data vector: the cosmic variance of a typical spectrum."""
    modes, k = _volume(result) * shell_volumes(*result.bins.T), 1 / result.centres
    if isinstance(result, PowerSpectrum):
        modes, k = modes / (2 * np.pi) ** 3, result.centres
    power = amplitude * (typical_power(k) + 0.05)  # the constant stands for a little shot noise
    return np.outer(np.sqrt(4 * np.array(result.ells) + 2), power / np.sqrt(modes)).ravel()
