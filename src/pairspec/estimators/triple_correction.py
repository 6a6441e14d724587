"""Fits the bispectrum's survey correction Φ(r1, r2, cos θ) (Eq. 7.5) to the triple table of RRR.

The function that is fitted is G, the normalised RRR per unit volume of both separations. Then Φ =
G(0) / G, so G(0) takes the place of the constant numerator of Eq. 7.5.

Small triangles carry most of the signal, but RRR has few of them. Pairs are measured much better,
and they predict G well: the fraction of small triangles that an edge or a hole removes is half the
sum of the fractions of pairs that it removes for the three sides. So the first guess of G is
proportional to √(F(r1) F(r2) F(r3)), and RRR is used only to fit a smooth factor on that guess.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev, legendre
from numpy.typing import ArrayLike

from pairspec.base import Floats, InputError, warn
from pairspec.counting import PairCounts, TripleTable
from pairspec.counting.triple_table import FEWEST_RADIAL_IN_A_SURVEY, PHI_ORDERS
from pairspec.estimators.correction import SurveyCorrection, fit_correction
from pairspec.estimators.triangles import Triangles

DEGREES = 12  # the number of Chebyshev polynomials of Φ in each of r1 and r2
TOLERANCE = 0.02  # a warning is given if the series for Φ has a larger relative r.m.s. error

_HOLES = (1 / 16, 1 / 8, 1 / 4)  # the sizes of holes that the fit allows for, in units of R0
# The width of the Gaussian prior on the coefficient of each function of `_shapes`.
_PRIORS = np.array([100.0, *[0.3] * 6, *[0.05] * len(_HOLES)])


@dataclass(frozen=True, eq=False)
class TripleCorrection:
    """The bispectrum's survey correction Φ = G(0) / G (Eq. 7.5), stored as a series for 1/G.

    G is the normalised RRR per unit volume of both separations. The estimator applies this short
    series exactly, so the series defines Φ.

    Attributes:
        radius: R0, the largest r1 and r2 at which the series holds, in Mpc/h.
        coefficients: The coefficients [ℓ, n, m] of L_ℓ(cos θ) T_n(x1) T_m(x2). T_n are Chebyshev
            polynomials, and x = 2 r / `radius` − 1.
    """

    radius: float
    coefficients: Floats

    @classmethod
    def uniform(cls, radius: float, inverse_density: float) -> "TripleCorrection":
        """Returns a survey correction in which 1/G has a constant value, so that Φ = 1."""
        return cls(radius, np.full((1, 1, 1), inverse_density))

    def inverse_density(self, r1: ArrayLike, r2: ArrayLike, cosines: ArrayLike) -> Floats:
        """Returns 1/G as [cos θ, r1, r2], in (Mpc/h)⁶."""
        orders, degrees, _ = self.coefficients.shape
        x1, x2 = (2 * np.atleast_1d(r) / self.radius - 1 for r in (r1, r2))
        if not np.all(np.abs(np.concatenate([x1, x2])) <= 1 + 1e-9):
            raise InputError(f"this survey correction holds for r from 0 to {self.radius:g} only")
        first, second = (chebyshev.chebvander(x, degrees - 1) for x in (x1, x2))
        angular = legendre.legvander(np.atleast_1d(cosines), orders - 1)
        return np.tensordot(angular, first @ self.coefficients @ second.T, 1)

    def phi(self, r1: ArrayLike, r2: ArrayLike, cosines: ArrayLike) -> Floats:
        """Returns Φ (Eq. 7.5) as [cos θ, r1, r2]. It is scaled to be 1 at r1 = r2 = cos θ = 0."""
        return self.inverse_density(r1, r2, cosines) / self.inverse_density(0, 0, 0).item()


def fit_triple_correction(
    counts: PairCounts, rrr: TripleTable, pairs: SurveyCorrection
) -> TripleCorrection:
    """Fits the bispectrum's survey correction (Eq. 7.5) to the triple table `rrr`.

    `pairs` is the fit of F to RR, which gives the first guess. If its method is "none", the result
    is the constant 1/G(0), so that Φ = 1.
    """
    radius, method = rrr.layout.radius, pairs.method
    if method == "none":
        pairs = fit_correction(counts, radius, "spline")
    parameters = _fit(rrr, pairs, counts.catalogs["randoms"].name)

    fine = Triangles(radius, DEGREES, 8 * PHI_ORDERS)
    density = _start(fine, pairs) * np.exp(_shapes(fine) @ parameters)
    fitted = TripleCorrection(radius, fine.series(1 / density)[:PHI_ORDERS])
    if method == "none":
        return TripleCorrection.uniform(radius, fitted.inverse_density(0, 0, 0).item())

    misfit = fitted.inverse_density(fine.r, fine.r, fine.cosines) * density - 1
    if (error := np.sqrt(np.average(misfit**2, weights=np.abs(fine.volumes())))) > TOLERANCE:
        warn(
            f"the bispectrum's Φ has an r.m.s. error of {error:.0%}, because R0 = {radius:g} "
            "is large for this footprint: use a smaller R0"
        )
    return fitted


def _fit(rrr: TripleTable, pairs: SurveyCorrection, name: str) -> Floats:
    """Fits the smooth factor on the first guess of G, and returns the coefficients of `_shapes`.

    This is a Poisson regression with Gaussian priors, solved by Newton's method. It aims to give
    each function of `_shapes` the same sum over the fitted G as over the counted triples. `name` is
    the name of the randoms, for the error message.
    """
    grid = Triangles(rrr.layout.radius, FEWEST_RADIAL_IN_A_SURVEY, PHI_ORDERS)
    shapes = _shapes(grid).reshape(-1, len(_PRIORS))
    counted, start = grid.weights(rrr).ravel(), (grid.volumes() * _start(grid, pairs)).ravel()
    # Triples that share a side are not independent, so the number of pairs sets the noise.
    total, information = counted.sum(), rrr.pairs / 6
    parameters = np.zeros(len(_PRIORS))
    if total > 0 and information > 10:
        parameters[0] = np.log(total / start.sum())
        for _ in range(50):
            model = start * np.exp(shapes @ parameters)
            score = (counted - model) @ shapes * information / total - parameters / _PRIORS**2
            fisher = (shapes.T * model) @ shapes * information / total + np.diag(_PRIORS**-2)
            step = np.linalg.solve(fisher, score)
            parameters += step / max(1, np.abs(shapes @ step).max())
            if np.abs(step).max() < 1e-8:
                return parameters
    raise InputError(
        f"{name} has too few triples within R0 = {grid.radius:g} to fit Φ: use more randoms or "
        "fewer subsets, and check the units"
    )


def _start(grid: Triangles, pairs: SurveyCorrection) -> Floats:
    """Returns the first guess of G on the grid: √(F(0) F(r1) F(r2) F(r3)), with F's monopole.

    The third side can be longer than R0. There, log F is continued as a straight line.
    """

    def log_density(r: Floats) -> Floats:
        return np.log(pairs.multipoles(r.ravel())[:, 0]).reshape(r.shape)

    sides = np.array(grid.sides()) / grid.radius
    slope = 4 * np.diff(log_density(np.array([0.75, 1]) * grid.radius))
    logs = log_density(np.minimum(sides, 1) * grid.radius) + slope * np.maximum(sides - 1, 0)
    return np.asarray(np.exp(logs.sum(axis=0) / 2) * float(pairs.multipoles(0)[0, 0]) ** 0.5)


def _shapes(grid: Triangles) -> Floats:
    """Returns the functions whose weighted sum is the log of the smooth factor on G.

    The shape is [cos θ, r1, r2, function]. All are symmetric in the three sides. Seven are
    polynomials up to the third degree. The others rise from 0 to 1 where all three sides become
    longer than one of the sizes in `_HOLES`.
    """
    a, b, c = sides = np.array(grid.sides()) / grid.radius
    mean, pairs = (a + b + c) / 3, (a * b + b * c + c * a) / 3
    cubics = [np.ones_like(a), mean, mean**2, pairs, mean**3, mean * pairs, a * b * c]
    steps = [np.prod(1 - np.exp(-sides / size), axis=0) for size in _HOLES]
    return np.stack([*cubics, *steps], axis=-1)
