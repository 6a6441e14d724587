"""The χ² of one data vector as a function of α, and its minimum."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pairspec.base import Floats
from pairspec.theory.bao.model import NUISANCE, BaoModel

LIMITS = 0.8, 1.2  # of each α
_SCAN = np.linspace(*LIMITS, 21)[1:-1]  # the search starts from the best of these α, and from 1
_STEP = 1e-5  # of the numerical derivatives
# The widths of the Gaussian priors. That of the bias is relative.
_WIDTHS = np.array([0.2, 0.3, 2.0, 1.0, 2.0])
_BETA, _SIGMA_FOG = 0.4, 2.0


class Minimum(NamedTuple):
    """The parameters, which are the α and then the `NUISANCE`; their χ²; and its Fisher matrix."""

    values: Floats
    chi2: float
    fisher: Floats


class BaoLikelihood:
    """χ² of one data vector, with the broadband marginalised and the priors added.

    Linear terms with flat priors are marginalised by projecting them out of the residuals. The
    broadband leaves the bias and β nearly free. So they get wide priors. That of the bias is
    centred on the amplitude of the data. That of β is not taken from the data, because fingers of
    God lower the quadrupole much more than they lower its wiggles.

    Args:
        model: The model.
        vector: The data vector.
        used: True for each of its elements that is fitted.
        whiten: A square root of the precision matrix of those elements.
        terms: The broadband, as [element, term].
        damping: The centres of the priors of Σ_∥ and Σ_⊥, in Mpc/h.
        alphas: 1 for α_iso, or 2 for α_∥ and α_⊥.

    Attributes:
        best: The lowest minimum.
    """

    def __init__(
        self,
        model: BaoModel,
        vector: Floats,
        used: NDArray[np.bool_],
        whiten: Floats,
        terms: Floats,
        damping: tuple[float, float],
        alphas: int,
    ) -> None:
        self._model, self._vector, self._used, self._alphas = model, vector, used, alphas
        self._terms, self._whiten = terms, whiten
        self._centres = np.array([1, _BETA, *damping, _SIGMA_FOG])
        unit = whiten @ model(np.ones((1, 1)), self._centres[None])[0, used]
        self._centres[0] = np.sqrt(max(float(unit @ whiten @ vector[used] / (unit @ unit)), 1e-2))
        self._widths = _WIDTHS * [self._centres[0], 1, 1, 1, 1]
        basis = np.linalg.qr(whiten @ terms[used], "complete")[0]
        self._weights = basis[:, terms.shape[1] :].T @ whiten
        scan = np.array(list(itertools.product(_SCAN, repeat=alphas)))
        scan = np.hstack([scan, np.tile(self._centres, (len(scan), 1))])
        lowest = scan[np.argmin(np.sum(self._residuals(scan) ** 2, axis=1))]
        starts = lowest, np.append(np.ones(alphas), self._centres)
        self.best = min((self._minimum(x, []) for x in starts), key=lambda found: found.chi2)

    def profile(self, alphas: dict[int, float]) -> float:
        """Returns the least χ² above that of `best`, with the α of these indices held fixed."""
        start = self.best.values.copy()
        start[list(alphas)] = list(alphas.values())
        return max(self._minimum(start, list(alphas)).chi2 - self.best.chi2, 0.0)

    def errors(self) -> Floats:
        """Returns half the width of each α's interval with Δχ² < 1, within the `LIMITS`."""
        guesses = np.sqrt(np.diag(np.linalg.pinv(self.best.fisher))[: self._alphas])
        each = enumerate(guesses.clip(1e-6, 0.05))
        return np.array([(self._reach(i, x) + self._reach(i, -x)) / 2 for i, x in each])

    def without_wiggles(self) -> float:
        """Returns the least χ² of a model that has no wiggles."""
        return self._minimum(self.best.values, list(range(self._alphas)), wiggles=False).chi2

    def curves(self) -> tuple[Floats, Floats]:
        """Returns the best model with its broadband, and the same without its wiggles."""
        parts = np.split(self.best.values[None], [self._alphas], axis=1)
        whole, smooth = (self._model(parts[0], parts[1], wiggles)[0] for wiggles in (True, False))
        terms, left = self._whiten @ self._terms[self._used], (self._vector - whole)[self._used]
        added = self._terms @ np.linalg.lstsq(terms, self._whiten @ left)[0]
        return whole + added, smooth + added

    def _reach(self, index: int, step: float) -> float:
        """Returns how far one α must move, in the direction of `step`, to raise χ² by 1."""
        best, inside, outside = self.best.values[index], 0.0, np.inf
        sign, reach = np.sign(step), abs(step)
        room = abs(LIMITS[int(step > 0)] - best)
        for _ in range(12):
            reach = min(reach, room)
            rise = max(self.profile({index: best + sign * reach}), 1e-2)
            inside, outside = (reach, outside) if rise < 1 else (inside, reach)
            reach /= np.sqrt(rise)  # this is exact for a parabola
            if abs(rise - 1) < 0.05 or inside == room:
                break
            reach = reach if inside < reach < outside else (inside + outside) / 2
        return float(min(reach, room))

    def _residuals(self, values: Floats, wiggles: bool = True) -> Floats:
        """Returns the terms whose squares add up to χ², for each row of parameters."""
        alphas, nuisance = np.split(values, [self._alphas], axis=1)
        left = (self._model(alphas, nuisance, wiggles) - self._vector)[:, self._used]
        return np.hstack([left @ self._weights.T, (nuisance - self._centres) / self._widths])

    def _minimum(self, start: Floats, fixed: list[int], wiggles: bool = True) -> Minimum:
        from scipy.optimize import least_squares  # slow to import

        free = np.delete(np.arange(len(start)), fixed)
        steps = np.vstack([np.zeros(len(start)), _STEP * np.eye(len(start))[free]])
        limits: Any = np.array([LIMITS] * self._alphas + [(-np.inf, np.inf)] * len(NUISANCE))

        def whole(x: Floats) -> Floats:
            values = start.copy()
            values[free] = x
            return values

        def residuals(x: Floats) -> Floats:
            return np.asarray(self._residuals(whole(x)[None], wiggles)[0])

        def jacobian(x: Floats) -> Floats:
            each = self._residuals(whole(x) + steps, wiggles)
            return np.asarray((each[1:] - each[0]).T / _STEP)

        how: Any = {"x_scale": "jac", "ftol": 1e-5, "bounds": limits[free].T}
        found = least_squares(residuals, start[free], jacobian, **how)
        slopes = np.asarray(found.jac)
        return Minimum(whole(found.x), 2 * float(found.cost), slopes.T @ slopes)
