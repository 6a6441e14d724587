"""The functions in which Ω is stored: for each ℓ, a constant and a slope in each radial cell.

A kernel is replaced by its least-squares projection. That loses a fraction (kh)⁴/720 of its
variance in cells of width h, so these can be ten times as wide as those of a moment table.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pairspec.base import Floats, InputError
from pairspec.counting.layout import among, cell_edges
from pairspec.estimators import Estimator
from pairspec.quadrature import degeneracy, radial_rule

CELL_PHASE = 1.0
FEWEST_CELLS = 60
CELLS_PER_WINDOW = 12
MOST_FUNCTIONS = 3000


@dataclass(frozen=True, eq=False)
class Basis:
    """Its index runs over ℓ, then cells, then 1 and t, which is ±1/2 at a cell's edges."""

    edges: Floats
    orders: int

    @classmethod
    def serving(
        cls,
        radius: float,
        k_max: float,
        ell_max: int,
        smallest_r0: float | None,
        r_edges: Sequence[float],
    ) -> "Basis":
        widest = min(radius / FEWEST_CELLS, (smallest_r0 or math.inf) / CELLS_PER_WINDOW)
        widest = min(widest, CELL_PHASE / k_max) if k_max else widest
        size = 2 * (ell_max // 2 + 1) * (radius / widest + len(r_edges))
        if size > MOST_FUNCTIONS * 1.001:
            raise InputError(
                f"Ω would need {size:,.0f} basis functions, over the limit of {MOST_FUNCTIONS:,}: "
                "lower R0, the largest k or the largest ℓ"
            )
        return cls(cell_edges(radius, widest, np.asarray(r_edges, np.float64)), ell_max // 2 + 1)

    def __len__(self) -> int:
        return 2 * self.orders * (len(self.edges) - 1)

    @property
    def radius(self) -> float:
        return float(self.edges[-1])

    @property
    def k_max(self) -> float:
        return CELL_PHASE / float(np.diff(self.edges).max())

    def nodes(self, number: int) -> tuple[Floats, Floats, Floats]:
        """Quadrature radii and volumes as [cell, node], and the functions as [cell, n, node]."""
        r, volumes = radial_rule(self.edges, number)
        t = (r - self.edges[:-1, None]) / np.diff(self.edges)[:, None] - 0.5
        return r, volumes, np.stack([np.ones_like(t), t], axis=1)

    def transforms(self, k: Floats) -> Floats:
        """The radial functions' Fourier transforms, as [order, function, k]."""
        r, volumes, functions = self.nodes(8)
        each = (bessel(order, k, r) * volumes for order in range(self.orders))
        return np.array([np.einsum("kcq,cnq->cnk", x, functions).reshape(-1, len(k)) for x in each])

    def filters(self, k: Floats, responses: Sequence[Floats]) -> list[Floats]:
        """Matrices that multiply a kernel's transform by each response.

        A response is [k, order, order], between the orthonormal functions √(2ℓ + 1) L_ℓ. The k are
        evenly spaced from one step above zero, and the responses end before they do.
        """
        _, volumes, functions = self.nodes(3)
        gram = np.einsum("cnq,cmq,cq->cnm", functions, functions, volumes)
        transforms = self.transforms(k)
        duals = np.linalg.solve(gram, transforms.reshape(self.orders, -1, 2, len(k)))
        duals = duals.reshape(transforms.shape) * k**2 * k[0] / (2 * np.pi**2)
        norms, orders = np.sqrt(degeneracy(self.orders))[:, None, None], range(self.orders)
        duals, transforms = duals / norms, transforms * norms
        return [
            np.block([[duals[i] * x[:, i, j] @ transforms[j].T for j in orders] for i in orders])
            for x in responses
        ]

    def project(self, estimator: Estimator[Any]) -> Floats:
        """The coefficients of each element of the estimator's data vector, in rows."""
        self._require(estimator)
        r, volumes, functions = self.nodes(6)
        weighted = functions * volumes[:, None]
        projector = np.linalg.solve(weighted @ functions.transpose(0, 2, 1), weighted)
        rows = np.zeros((len(estimator.ells), len(estimator.bins), self.orders, len(r), 2))
        for i, ell in enumerate(estimator.ells):
            for a in range(len(estimator.bins)):
                rows[i, a, ell // 2] = np.einsum(
                    "cnq,cq->cn", projector, estimator.kernel(ell, a, r)
                )
        return rows.reshape(-1, len(self))

    def _require(self, estimator: Estimator[Any]) -> None:
        widest, slack = float(np.diff(self.edges).max()), 1 + 1e-9
        shortest = CELLS_PER_WINDOW * widest
        for served, fails in (
            (f"separations up to {self.radius:g}", estimator.radius > self.radius * slack),
            (f"k up to {self.k_max:g}", estimator.k_max > self.k_max * slack),
            (f"ℓ up to {2 * self.orders - 2}", max(estimator.ells) >= 2 * self.orders),
            (f"R0 down to {shortest:g}", (estimator.smallest_r0 or math.inf) * slack < shortest),
            ("ξ bins on the edges of its cells", not among(estimator.r_edges, self.edges).all()),
        ):
            if fails:
                raise InputError(f"this Ω serves only {served}: compute it from the catalogues")


def bessel(order: int, k: Floats, r: Floats) -> Floats:
    """i^ℓ j_ℓ(kr), for ℓ twice the order."""
    from scipy.special import spherical_jn  # slow to import

    return np.asarray((-1) ** order * spherical_jn(2 * order, np.multiply.outer(k, r)))
