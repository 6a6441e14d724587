"""The survey correction Φ (paper §2.1 and §4), fitted to the RR table.

The fit is of F(r, μ), the normalised RR per unit volume of separation. Φ is F(0) / F.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pairspec.base import Floats, InputError, one_of, warn
from pairspec.counting import MomentTable, PairCounts
from pairspec.counting.grading import share_at, tiers_of
from pairspec.estimators import spline
from pairspec.quadrature import even_legendre, radial_rule

PHI_METHODS = ("spline", "quadratic", "none")

SPLINE_ORDERS = 6  # ℓ = 0, 2, ..., 10
NBAR_TOLERANCE = 0.15  # holes too small to resolve lower F(0) by their share of the area


@dataclass(frozen=True, eq=False)
class SurveyCorrection:
    """F(r, μ) as even Legendre multipoles, each a cubic spline in r out to `radius`."""

    method: str  # one of PHI_METHODS, or "periodic"
    radius: float
    knots: Floats  # in units of the radius
    coefficients: Floats  # of 1, x, x², x³ and each knot's (1 − x/knot)³₊, by ℓ; x = r / radius

    def multipoles(self, r: ArrayLike) -> Floats:
        """F_0, F_2, ... (columns) at every r (rows), in (h/Mpc)³."""
        x = np.atleast_1d(np.asarray(r, dtype=np.float64)) / self.radius
        if not np.all((x >= 0) & (x <= 1 + 1e-9)):
            raise InputError(f"this survey correction holds for r from 0 to {self.radius:g} only")
        return spline.basis(x, self.knots) @ self.coefficients

    def pair_density(self, r: ArrayLike, mu: ArrayLike) -> Floats:
        """F at every r (rows) and μ (columns)."""
        return self.multipoles(r) @ even_legendre(np.atleast_1d(mu), self.coefficients.shape[1])

    def inverse_phi(self, r: ArrayLike, mu: ArrayLike) -> Floats:
        return 1 / self.phi(r, mu)

    def phi(self, r: ArrayLike, mu: ArrayLike) -> Floats:
        """Φ at every r (rows) and μ (columns), scaled so that its monopole at r = 0 is one."""
        return float(self.multipoles(0)[0, 0]) / self.pair_density(r, mu)


def fit_correction(counts: PairCounts, radius: float, method: str) -> SurveyCorrection:
    """F out to `radius` at least. A survey needs the RR table; a periodic box has F = 1/V."""
    one_of(method, "phi", PHI_METHODS)
    if (box := counts.layout.box) is not None:
        return uniform_correction("periodic", radius, 1 / float(np.prod(box)))
    counts.layout.require(radius, ell_max=0)
    if method == "none":
        return uniform_correction(method, radius, _density_at_zero(counts, radius))

    correction = (_fit_spline if method == "spline" else _fit_quadratic)(counts, radius)
    check_positive(correction, radius)
    return correction


def check_positive(correction: SurveyCorrection, radius: float) -> None:
    r = np.linspace(0, radius, 257)
    positive = np.all(correction.pair_density(r, np.linspace(0, 1, 65)) > 0, axis=1)
    if not positive.all():
        zero = r[np.argmin(positive)]
        cause = f"R0 = {radius:g} is too large for this footprint, or " if zero else ""
        raise InputError(
            f"{cause}the randoms are too few: the {correction.method} fit to their pair density "
            f"falls to zero at r = {zero:.3g}"
        )


def uniform_correction(method: str, radius: float, density: float) -> SurveyCorrection:
    return SurveyCorrection(method, radius, np.empty(0), density * np.eye(4, 1))


def _density_at_zero(counts: PairCounts, radius: float) -> float:
    """The paper's V (nw)², normalised as the counts are: from n(z) if known, or else F(0)."""
    measured = float(_fit_spline(counts, radius).pair_density(0, 0)[0, 0])
    if measured <= 0:
        raise InputError("the randoms are too few to give their pair density at zero separation")
    counts.whole("DR")  # so that both catalogues are on record
    data, randoms = counts.catalogs["data"], counts.catalogs["randoms"]
    source = data if randoms.weighted_density is None else randoms
    if counts.is_cross or source.weighted_density is None:
        return measured
    density = source.weighted_density / data.total_weight  # FKP's normalisation over (Σw)²
    if abs(density / measured - 1) < NBAR_TOLERANCE:
        return density
    warn(
        f"the n(z) column of {source.name} gives a normalisation {density / measured:.3g} times "
        "that of the random pairs, which is used instead. The column must be the data's density "
        "in (h/Mpc)³, and the randoms' weights on the scale of the data's"
    )
    return measured


def _fit_quadratic(counts: PairCounts, radius: float) -> SurveyCorrection:
    """The paper's fit (§6.2.1): F_0, F_2 and F_4, each a quadratic in r."""
    fit = fit_quadratics(counts.whole("RR"), radius)
    _require_pairs(counts, radius, fit)
    return SurveyCorrection("quadratic", radius, np.empty(0), np.vstack([fit, np.zeros(3)]))


def fit_quadratics(table: MomentTable, radius: float) -> Floats:
    """Coefficients of 1, x and x² (rows) for ℓ = 0, 2 and 4, with x = r / radius."""
    r, volumes, multipoles = _nodes(table, 0, radius)
    basis = (r[:, None] / radius) ** np.arange(3)
    weighted = basis.T * volumes
    return np.asarray(np.linalg.solve(weighted @ basis, weighted @ multipoles[:, :3]), np.float64)


def _fit_spline(counts: PairCounts, radius: float) -> SurveyCorrection:
    """Fits the close pairs as far as they reach, even past `radius`, and RR beyond them."""
    rr = counts.whole("RR")
    assert counts.randoms is not None
    close = counts.randoms.close
    joint = close.layout.radius
    reach = max(radius, joint)

    parts = []
    for table, low, high in ((close, 0.0, joint), (rr, joint, reach)):
        r, volumes, multipoles = _nodes(table, low, high)
        edges, tiers = table.layout.edges, counts.randoms.tiers if table is rr else tiers_of(1)
        if (fraction := volumes @ multipoles[:, 0]) > 0:
            # The number of independent pairs of equal weight that would be as noisy.
            counted = share_at(tiers, (edges[1:] + edges[:-1]) / 2 / edges[-1])  # if RR is thinned
            per_pair = table.squared_weight / abs(np.sum(table.moments[:, 0, 0] * counted))
            pairs = fraction * abs(table.norm) / per_pair / (2 if counts.randoms.shared else 1)
            information = volumes / volumes.sum() * pairs * share_at(tiers, r / edges[-1])
            parts.append((r, information, multipoles))
    _require_pairs(counts, radius, *(multipoles[r < radius] for r, _, multipoles in parts))

    r, information, multipoles = map(np.concatenate, zip(*parts, strict=True))
    mean = np.average(multipoles[:, 0], weights=information)
    coefficients = mean * spline.fit(r / reach, multipoles / mean, information)
    return SurveyCorrection("spline", reach, spline.KNOTS, coefficients)


def _nodes(table: MomentTable, low: float, high: float) -> tuple[Floats, Floats, Floats]:
    """Quadrature radii, their volumes, and F's multipoles: sums over these are sums over pairs."""
    breaks = table.layout.breaks(high, [low])
    r, volumes = (array.ravel() for array in radial_rule(breaks[breaks >= low]))
    return r, volumes, table.density(r)[:, :SPLINE_ORDERS]


def _require_pairs(counts: PairCounts, radius: float, *multipoles: Floats) -> None:
    if not any(part.any() for part in multipoles):
        raise InputError(
            f"{counts.catalogs['randoms'].name} has no pairs within r = {radius:g}: use more "
            "randoms or fewer subsets, and check the units"
        )
