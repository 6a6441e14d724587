"""The basis functions in which Ω (§5.2) is stored.

For each ℓ there are two in each radial cell: a constant and a slope. The paper uses plain bins in r
instead. A bin kernel is replaced by its least-squares fit in this basis. With radial cells of width
h, that loses a fraction (kh)⁴/720 of the bin's variance. So the radial cells can be ten times as
wide as those of a moment table.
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

CELL_PHASE = 1.0  # the largest allowed k h, for radial cells of width h
FEWEST_CELLS = 60
CELLS_PER_WINDOW = 12  # the fewest radial cells within any R0
MOST_FUNCTIONS = 3000


@dataclass(frozen=True, eq=False)
class Basis:
    """The basis functions of Ω.

    They are numbered by ℓ, then by radial cell, then by n. The function with n = 0 is the constant
    1. The function with n = 1 is the slope t, which runs from −1/2 to 1/2 across the radial cell.

    Attributes:
        edges: The edges of the radial cells, in Mpc/h.
        orders: The number of even ℓ, from ℓ = 0.
    """

    edges: Floats
    orders: int

    @classmethod
    def for_request(
        cls,
        radius: float,
        k_max: float,
        ell_max: int,
        smallest_r0: float | None,
        r_edges: Sequence[float],
    ) -> "Basis":
        """Returns a basis that is fine enough for a request.

        The arguments are the request's largest separation, k and ℓ, its smallest R0, and the edges
        of its ξ bins.
        """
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
        """The largest k, in h/Mpc, for which the radial cells are narrow enough."""
        return CELL_PHASE / float(np.diff(self.edges).max())

    def nodes(self, number: int) -> tuple[Floats, Floats, Floats]:
        """Returns a quadrature rule with `number` nodes in each radial cell.

        The three arrays are the radii [cell, node], their volumes [cell, node], and the values of
        the basis functions [cell, n, node].
        """
        r, volumes = radial_rule(self.edges, number)
        t = (r - self.edges[:-1, None]) / np.diff(self.edges)[:, None] - 0.5
        return r, volumes, np.stack([np.ones_like(t), t], axis=1)

    def transforms(self, k: Floats) -> Floats:
        """Returns the basis functions' Fourier transforms (Eq. B.2), as [order, function, k]."""
        r, volumes, functions = self.nodes(8)
        each = (bessel(order, k, r) * volumes for order in range(self.orders))
        return np.array([np.einsum("kcq,cnq->cnk", x, functions).reshape(-1, len(k)) for x in each])

    def filters(self, k: Floats, responses: Sequence[Floats]) -> list[Floats]:
        """Turns filters in Fourier space into matrices between basis functions.

        Each of `responses` holds the values of one filter, such as the mesh's, as [k, order, order]
        between the orthonormal functions √(2ℓ + 1) L_ℓ. Its matrix acts on a bin kernel's
        coefficients, and has the effect of multiplying that kernel's Fourier transform by the
        filter. The values of `k` must be evenly spaced, starting one step above zero, and the
        filters must be negligible beyond the last one.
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
        """Fits the basis to each of the estimator's bin kernels, and returns the coefficients.

        The shape is [element of the data vector, basis function]. For P, the function that is
        fitted is the reduced kernel of Eq. 5.9 times the window W.
        """
        self._require(estimator)
        r, volumes, functions = self.nodes(6)
        weighted = functions * volumes[:, None]
        projector = np.linalg.solve(weighted @ functions.transpose(0, 2, 1), weighted)
        rows = np.zeros((len(estimator.ells), len(estimator.bins), self.orders, len(r), 2))
        for i, ell in enumerate(estimator.ells):
            for a in range(len(estimator.bins)):
                kernel = estimator.kernel(ell, a, r)
                rows[i, a, ell // 2] = np.einsum("cnq,cq->cn", projector, kernel)
        return rows.reshape(-1, len(self))

    def _require(self, estimator: Estimator[Any]) -> None:
        """Raises an `InputError` if the request needs a larger or finer basis than this one."""
        widest, slack = float(np.diff(self.edges).max()), 1 + 1e-9
        shortest = CELLS_PER_WINDOW * widest
        for covered, fails in (
            (f"separations up to {self.radius:g}", estimator.radius > self.radius * slack),
            (f"k up to {self.k_max:g}", estimator.k_max > self.k_max * slack),
            (f"ℓ up to {2 * self.orders - 2}", max(estimator.ells) >= 2 * self.orders),
            (f"R0 down to {shortest:g}", (estimator.smallest_r0 or math.inf) * slack < shortest),
            ("ξ bins on the edges of its cells", not among(estimator.r_edges, self.edges).all()),
        ):
            if fails:
                raise InputError(
                    f"this Ω covers only {covered}, which is not enough for the request: "
                    "compute a new Ω from the catalogues"
                )


def bessel(order: int, k: Floats, r: Floats) -> Floats:
    """Returns i^ℓ j_ℓ(kr) for ℓ = 2 × `order`, as [k, r]."""
    from scipy.special import spherical_jn  # slow to import

    return np.asarray((-1) ** order * spherical_jn(2 * order, np.multiply.outer(k, r)))
