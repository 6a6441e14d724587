"""The smoothing spline that is the default fit of F, and so of Φ.

Each multipole is a cubic polynomial (the trend), plus one function for each knot (the structure).
The knots are evenly spaced in log r. The fit must follow the real structure that holes in the
footprint cause, but not the noise at small r, where there are few pairs.

Holes affect all multipoles, at separations down to the size of a hole. So all multipoles share one
unknown, the cut, which is the smallest knot in use. The coefficients have Gaussian priors, whose
widths are unknown too. The fit is an average over all cuts and widths, weighted by their Bayesian
evidence. An average changes smoothly with the counts, whereas the single best choice would jump.
"""

import numpy as np

from pairspec.base import Floats

KNOTS = np.geomspace(1 / 128, 1, 15)[:-1]  # in units of the fit's radius

_TRENDS = np.geomspace(3e-3, 3, 4)  # the prior widths for the trend, relative to the mean of F
_STRUCTURES = np.geomspace(1e-3, 0.2, 6)  # the prior widths for the structure, in the same unit
_CUTS = np.append(KNOTS, np.inf)  # the last cut uses no knots
_LOG_PRIORS = 0.7 * np.arange(len(_CUTS))  # each knot fewer about doubles a cut's prior probability


def basis(x: Floats, knots: Floats) -> Floats:
    """Returns the spline's functions at each x, as [x, function].

    They are 1, x, x² and x³, and then max(1 − x / knot, 0)³ for each knot. The last kind resembles
    the effect of a hole of that size on the pair count.
    """
    inside = np.maximum(1 - x[:, None] / knots, 0)
    return np.hstack([np.vander(x, 4, increasing=True), inside * inside * inside])


def fit(x: Floats, multipoles: Floats, information: Floats) -> Floats:
    """Fits the spline to `multipoles` [x, order], and returns its coefficients [function, order].

    The multipoles must be scaled so that the monopole is near 1. `information` is the inverse
    variance of the monopole at each x.
    """
    functions = basis(x, KNOTS)
    weighted = functions.T * information
    gram, sums = weighted @ functions, weighted @ multipoles
    results = [_fit_multipole(gram, target, 2 * order) for order, target in enumerate(sums.T)]
    fits, evidences = zip(*results, strict=True)
    weights, _ = _normalised(np.sum(evidences, axis=0) + _LOG_PRIORS)
    return np.asarray(weights @ np.array(fits)).T


def _fit_multipole(gram: Floats, sums: Floats, ell: int) -> tuple[Floats, Floats]:
    """Returns multipole `ell`'s coefficients [cut, function], and the log evidence of each cut.

    The coefficients are posterior means. `gram` and `sums` are the matrix and the right-hand side
    of the least-squares equations.
    """
    shapes, level, scales = np.eye(len(gram)), [100.0], KNOTS
    if ell > 0:
        # Multipoles with ℓ > 0 are zero at r = 0. So the constant is dropped, and the knots'
        # functions are replaced by the differences between neighbours, which are zero there too.
        shapes = np.hstack([shapes[:, 1:4], 4 * np.diff(shapes[:, 4:])])
        level, scales = [], KNOTS[1:]
    widths = np.array([[*level, t, t, t] + [s] * len(scales) for t in _TRENDS for s in _STRUCTURES])
    is_used = np.append([np.inf] * (len(level) + 3), scales) >= _CUTS[:, None]  # the trend always
    priors = widths * is_used[:, None]  # as [cut, choice of widths, shape]
    noise = 2 * ell + 1  # the variance of this multipole over that of the monopole
    fisher, score = shapes.T @ gram @ shapes / noise, shapes.T @ sums / noise
    precision = np.eye(len(score)) + priors[..., :, None] * fisher * priors[..., None, :]
    means = priors * np.linalg.solve(precision, (priors * score)[..., None])[..., 0]
    weights, evidence = _normalised((means @ score - np.linalg.slogdet(precision).logabsdet) / 2)
    return np.einsum("cp,cps->cs", weights, means) @ shapes.T, evidence


def _normalised(logs: Floats) -> tuple[Floats, Floats]:
    """Returns exp(`logs`) divided by its sum along the last axis, and the log of that sum."""
    weights = np.exp(logs - logs.max(axis=-1, keepdims=True))
    total = weights.sum(axis=-1)
    return weights / total[..., None], logs.max(axis=-1) + np.log(total)
