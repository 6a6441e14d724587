"""The multipoles of the three-point correlation function, from triples in sharp bins of r."""

import itertools
import math
from dataclasses import dataclass
from typing import Annotated, Required

import numpy as np
from numpy.polynomial import chebyshev, legendre

from pairspec.base import Floats, InputError, warn
from pairspec.bins import Ells, as_bispectrum_ells
from pairspec.catalog import Box
from pairspec.counting import PairCounts, TripleLayout, TripleTable, check_randoms_match
from pairspec.counting.checks import check_collisions
from pairspec.counting.layout import CELL_PHASE
from pairspec.counting.options import CountOptions
from pairspec.estimators.correction import SurveyCorrection
from pairspec.estimators.multipoles import Multipoles
from pairspec.estimators.statistic import RBins, Statistic
from pairspec.estimators.three_point import ThreePoint
from pairspec.estimators.xi import XiEstimator
from pairspec.options import Option
from pairspec.plan import rules
from pairspec.quadrature import shell_volumes

_CELLS_PER_BIN = 40  # radial cells of a box's pairs in the narrowest bin, to follow the overlaps
_MOST_CELLS = 20_000
_LEAST_EIGENVALUE = 0.1  # of the edge correction; below it, RRR has next to nothing at some angle


class ZetaOptions(CountOptions, total=False):
    r: Required[RBins]
    ells: Annotated[
        Ells, Option("The multipoles: up to 10.", default=(0, 1, 2), parse=as_bispectrum_ells)
    ]
    diagonal: Annotated[bool | None, Option("Give only the bins with r1 = r2.", default=False)]


@dataclass(frozen=True, eq=False, repr=False)
class ThreePointFunction(ThreePoint, Multipoles):
    """ζ_ℓ(r1, r2), averaged over the volumes of both shells. ζ is Σ ζ_ℓ L_ℓ(cos θ).

    `multipoles` is indexed by ℓ, r1 and r2, or on the diagonal by ℓ and r. The `correction` is that
    of the pairs, and is not applied to ζ.
    """

    variable = "r"
    symbol = "zeta"

    @property
    def r(self) -> Floats:
        """The middle of each bin, in Mpc/h."""
        return self.centres


class ZetaEstimator:
    """A request for ζ_ℓ(r1, r2), and the method that turns triples and pairs into its result."""

    result = ThreePointFunction
    phi = "spline"  # of the pairs

    def __init__(self, bins: Floats, ells: tuple[int, ...], diagonal: bool | None = False) -> None:
        self.bins, self.ells, self.diagonal = bins, ells, bool(diagonal)
        self.radius = float(bins.max())
        self.features = {rules.TRIPLES, rules.ZETA}

    def triple_layout(self, box: Box | None) -> TripleLayout:
        """Returns the smallest layout of a triple table that suits this request."""
        return TripleLayout.for_bins(self.bins, max(self.ells), box)

    def pairs(self, box: Box | None) -> XiEstimator:
        """Returns the request for which pairs must be counted, beside the triples.

        In a survey they check the randoms. In a box they are counted to twice the largest r, and
        give all the terms that would need randoms.
        """
        self.triple_layout(box)  # refuses bins that are too large for the box
        estimator = XiEstimator(self.bins, (0,), self.phi)
        if box:
            estimator.radius *= 2
            cell = max(np.diff(self.bins).min() / _CELLS_PER_BIN, estimator.radius / _MOST_CELLS)
            estimator.k_max = float(CELL_PHASE / cell)
        return estimator

    def usable(self, saved: PairCounts) -> PairCounts:
        """Returns the saved counts, or refuses them if their triples do not suit the request."""
        if saved.triples is None or not (counted := saved.triples.layout).edges:
            raise InputError(
                "these counts hold no triples in bins of r: measure again from the catalogues"
            )
        if not counted.covers(self.triple_layout(counted.box)):
            raise InputError(
                f"these triples serve ℓ up to {counted.ell_max}, and bins with edges among "
                f"{', '.join(f'{x:g}' for x in counted.edges)}: measure again from the catalogues"
            )
        return saved

    def estimate(self, counts: PairCounts, correction: SurveyCorrection) -> ThreePointFunction:
        """Returns ζ_ℓ from whole counts. `correction` is the pairs' Φ."""
        triples = self.usable(counts).triples
        assert triples is not None
        check_collisions(counts, float(self.bins.min()))
        if triples.layout.box:
            zeta = self._in_box(counts, triples.whole("DDD"))
        else:
            check_randoms_match(counts)
            tables = triples.excess(), triples.whole("RRR")
            zeta = _without_edges(*map(self._binned, tables))
        multipoles = zeta[list(self.ells)]
        if self.diagonal:
            multipoles = np.diagonal(multipoles, axis1=1, axis2=2).copy()
        if empty := int(np.isnan(multipoles[0]).sum()):
            warn(
                f"in {empty} of the bins the randoms make too few triples to correct for the "
                "edges, so ζ is NaN there: use wider bins, more randoms or fewer subsets"
            )
        return ThreePointFunction(self.bins, self.ells, multipoles, correction, counts)

    def _binned(self, table: TripleTable) -> Floats:
        """Returns the normalised triples as a Legendre series in each two bins, as [ℓ, r1, r2]."""
        edges = np.array(table.layout.edges)
        middles = (edges[1:] + edges[:-1]) / 2
        inside = (self.bins[:, :1] < middles) & (middles < self.bins[:, 1:])
        orders = self.triple_layout(table.layout.box).orders
        sums = inside @ table.moments[:orders, : len(middles), : len(middles)] @ inside.T
        return np.asarray(sums * (2 * np.arange(orders)[:, None, None] + 1) / table.norm)

    def _in_box(self, counts: PairCounts, ddd: TripleTable) -> Floats:
        """Returns DDD over the triples of uniform points, less 1 and less ξ along each side."""
        assert ddd.layout.box
        volume, shells = math.prod(ddd.layout.box), shell_volumes(*self.bins.T)
        r, volumes, pairs = self.pairs(ddd.layout.box).excess_pairs(counts)
        excess = volume * volumes * pairs[:, 0]  # ξ(r) d³r
        coincident = volume * ddd.coincident_weight / counts.whole("DD").norm

        third_side = np.empty((max(self.ells) + 1, len(shells), len(shells)))
        for a, b in itertools.combinations_with_replacement(range(len(shells)), 2):
            sums = _third_side(self.bins[a], self.bins[b], max(self.ells), r, excess)
            third_side[:, a, b] = third_side[:, b, a] = sums + coincident * shells[a] * (a == b)
        third_side *= 2 * np.arange(len(third_side))[:, None, None] + 1

        zeta: Floats = (volume**2 * self._binned(ddd) - third_side) / np.outer(shells, shells)
        xi = ((self.bins[:, :1] < r) & (r < self.bins[:, 1:])) @ excess / shells
        zeta[0] -= 1 + np.add.outer(xi, xi)
        return zeta


def _without_edges(nnn: Floats, rrr: Floats) -> Floats:
    """Solves NNN = ζ RRR for ζ, where all three are Legendre series [ℓ, r1, r2] in cos θ.

    This is the edge correction of Slepian & Eisenstein (2015). Where RRR is too sparse for it, the
    result is NaN.
    """
    cosines, weights = legendre.leggauss(2 * len(nnn))
    plain = legendre.legvander(cosines, len(nnn) - 1)
    norms = np.sqrt(2 * np.arange(len(nnn)) + 1)
    unit = plain * norms  # with these orthonormal polynomials, the coupling is symmetric
    products = np.einsum("q,qj,qk,ql->jkl", weights / 2, plain, unit, unit)
    coupling = np.tensordot(rrr.T, products, 1)
    is_sound = (np.linalg.eigvalsh(coupling)[..., 0] > _LEAST_EIGENVALUE * rrr[0]) & (rrr[0] > 0)
    zeta = np.full(nnn.T.shape, np.nan)
    zeta[is_sound] = np.linalg.solve(coupling[is_sound], (nnn.T / norms)[is_sound, :, None])[..., 0]
    return np.asarray((zeta * norms).T)


def _third_side(first: Floats, second: Floats, ell_max: int, s: Floats, excess: Floats) -> Floats:
    """Returns the sum of `excess` times the `_overlap` of two bins, at the rising separations `s`.

    The overlap has a kink wherever two spheres touch, or one passes through the other's centre.
    Between those it is smooth, so it is computed at a few nodes and interpolated.
    """
    radii = np.append(first, 0)[:, None], np.append(second, 0)
    kinks = np.unique([np.add(*radii), np.abs(np.subtract(*radii))])
    nodes = chebyshev.chebpts1(8 + ell_max)
    centres, halves = (kinks[1:] + kinks[:-1]) / 2, np.diff(kinks) / 2
    values = _overlap(first, second, ell_max, centres[:, None] + halves[:, None] * nodes)
    series = np.linalg.inv(chebyshev.chebvander(nodes, len(nodes) - 1)) @ values

    s = s[: np.searchsorted(s, kinks[-1])]
    piece = np.searchsorted(kinks, s, side="right") - 1
    terms = chebyshev.chebvander((s - centres[piece]) / halves[piece], len(nodes) - 1)
    return np.asarray(np.tensordot(terms * (excess[: len(s)] / s)[:, None], series[piece]))


def _overlap(first: Floats, second: Floats, ell_max: int, s: Floats) -> Floats:
    """Returns s ∫ L_ℓ(cos θ) d³x as [..., ℓ], for two points that are `s` apart.

    The integral is over the centres x whose distances r1 and r2 from them lie in the two bins, of
    which the `second` is the further. There d³x is 2π r1 r2 dr1 dr2 / s.
    """
    x, weights = legendre.leggauss(4 + ell_max)

    def rule(low: Floats, high: Floats) -> tuple[Floats, Floats]:
        half = np.maximum(high - low, 0)[..., None] / 2
        r = low[..., None] + half * (x + 1)
        return r, r * half * weights

    # The limits of r2 change their form at these r1.
    s = s[..., None]
    cuts = np.concatenate([np.abs(s - second), s + second, 0 * s + first], axis=-1)
    cuts = np.sort(cuts.clip(*first), axis=-1)
    r1, outer = (each.reshape(*s.shape[:-1], -1) for each in rule(cuts[..., :-1], cuts[..., 1:]))
    r2, inner = rule(np.maximum(np.abs(r1 - s), second[0]), np.minimum(r1 + s, second[1]))
    cosines = ((r1**2 - s**2)[..., None] + r2**2) / np.maximum(2 * r1[..., None] * r2, 1e-300)
    polynomials = legendre.legvander(cosines.clip(-1, 1), ell_max)
    return np.asarray(2 * np.pi * np.einsum("...i,...ij,...ijl->...l", outer, inner, polynomials))


STATISTIC = Statistic(
    name="zeta",
    config_key="three_point_functions",
    title="three-point correlation function multipoles",
    options=ZetaOptions,
    estimator=ZetaEstimator,
    result=ThreePointFunction,
    latex=r"\zeta",
    points=3,
    header=lambda result: {"los": None, "phi": None},
)
