"""The triple table, which is all that the counting kernel keeps of the triples, and its layout."""

import itertools
import math
import zlib
from dataclasses import dataclass, replace

import numpy as np

from pairspec.base import Floats, InputError
from pairspec.catalog import Box
from pairspec.counting.layout import among
from pairspec.counting.sums import added, check_whole, table_sum
from pairspec.harmonics import Degrees, is_coupled

RADIAL_GROUP = 16  # the counting kernel works on this many radial functions at once
MOST_RADIAL = 256

# In a survey the bin kernel is multiplied by Φ, which needs more orders and radial functions.
PHI_ORDERS = 5
_PHI_RADIAL = 8
FEWEST_RADIAL_IN_A_SURVEY = 32


def _degree(phase: float | Floats, box: Box | None) -> float | Floats:
    """Returns the number of radial functions that a bin kernel needs, for `phase` = k R0 / 2.

    On 0 < r < R0, the Chebyshev coefficients of cos(kr) have fallen to 1e-5 at this degree.
    """
    return phase + 4.3 * phase ** (1 / 3) + 2 + (0 if box else _PHI_RADIAL)


def _orders(name: str, radius: float, ell_max: int, box: Box | None) -> int:
    """Returns the orders that a request needs, or refuses its radius, which has this `name`."""
    if box and 4 * radius > min(box):
        raise InputError(
            f"{name} = {radius:g} is too large for this box: a triangle's third side reaches "
            f"2 {name}, so {name} may be at most a quarter of the shortest side, {min(box) / 4:g}"
        )
    return ell_max + (1 if box else PHI_ORDERS)


@dataclass(frozen=True)
class TripleLayout:
    """The radial functions, angular orders and geometry of a triple table.

    Attributes:
        radius: R0, in Mpc/h. The window is part of the radial functions, so R0 cannot be changed
            after the count.
        radial: The number of radial functions; see `TripleTable`.
        orders: The number of angular orders. They are ℓ = 0, 1, ..., orders − 1.
        box: The three sides of the periodic box, in Mpc/h, or None for a survey.
        sight: The largest L of the multipoles about the line of sight, or None if there are none.
        los: With a `sight` in a box, the axis of that line. In a survey it points at the centre.
        edges: For ζ, the edges of the sharp bins that are the radial functions, in Mpc/h. The last
            is the `radius`, and there is no window.
    """

    radius: float
    radial: int
    orders: int
    box: Box | None
    sight: int | None = None
    los: str | None = None
    edges: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        if self.edges:  # a job's settings give a list
            object.__setattr__(self, "edges", tuple(self.edges))

    @classmethod
    def for_request(
        cls, radius: float, k_max: float, ell_max: int, box: Box | None, sight: int = 0
    ) -> "TripleLayout":
        """Returns the smallest layout for B up to `k_max` and `ell_max`, with R0 = `radius`."""
        orders = max(_orders("R0", radius, ell_max, box), sight + 1)
        degree = float(_degree(min(k_max * radius / 2, 1e9), box))
        if box is None:
            degree = max(degree, FEWEST_RADIAL_IN_A_SURVEY)
        if degree > MOST_RADIAL:
            raise InputError(
                f"k = {k_max:g} with R0 = {radius:g} needs {degree:,.0f} radial functions, over "
                f"the limit of {MOST_RADIAL}: lower R0 or the largest k"
            )
        radial = RADIAL_GROUP * math.ceil(degree / RADIAL_GROUP)
        return cls(radius, radial, orders, box, sight or None)

    @classmethod
    def for_bins(cls, bins: Floats, ell_max: int, box: Box | None) -> "TripleLayout":
        """Returns the smallest layout for ζ up to `ell_max`, in these bins of r."""
        edges = tuple(np.unique(bins).tolist())
        if (cells := len(edges) - 1) > MOST_RADIAL:
            raise InputError(f"r: {cells} bins and gaps are more than the limit of {MOST_RADIAL}")
        radial = RADIAL_GROUP * math.ceil(cells / RADIAL_GROUP)
        return cls(edges[-1], radial, _orders("r", edges[-1], ell_max, box), box, edges=edges)

    def along(self, los: str) -> "TripleLayout":
        """Returns this layout for a measurement whose pairs have this line of sight."""
        return replace(self, los=los) if self.sight and self.box else self

    def covers(self, wanted: "TripleLayout") -> bool:
        """Whether a triple table with this layout holds everything that `wanted` would hold."""
        if self.edges and wanted.edges:
            has_radii = bool(among(np.array(wanted.edges), np.array(self.edges)).all())
        else:
            same = (self.radius, self.edges) == (wanted.radius, wanted.edges)
            has_radii = same and self.radial >= wanted.radial
        has_sight = (self.sight or 0) >= (wanted.sight or 0) and wanted.los in (None, self.los)
        return has_radii and has_sight and self.box == wanted.box and self.orders >= wanted.orders

    @property
    def sighted(self) -> list[Degrees]:
        """The multipoles with L > 0 and ℓ1 ≤ ℓ2, in the sequence in which a table has them."""
        sides = list(itertools.combinations_with_replacement(range(self.orders), 2))
        return [
            (first, second, sight)
            for sight in range(2, (self.sight or 0) + 1, 2)
            for first, second in sides
            if is_coupled(first, second, sight)
        ]

    @property
    def name(self) -> str:
        """A part of a file's name, which differs between layouts of one box and line of sight."""
        name = f"{self.radius!r}_{self.radial}_{self.orders}"
        name += f"_L{self.sight}" if self.sight else ""
        return name + (f"_{zlib.crc32(repr(self.edges).encode()):08x}" if self.edges else "")

    @property
    def k_max(self) -> float:
        """The largest wavenumber for which there are enough radial functions."""
        phases = np.linspace(0, MOST_RADIAL, 4096)
        return 2 * float(np.interp(self.radial, _degree(phases, self.box), phases)) / self.radius

    @property
    def ell_max(self) -> int:
        """The largest multipole for which there are enough angular orders."""
        return self.orders - (1 if self.box else PHI_ORDERS)


@dataclass(frozen=True, eq=False)
class TripleTable:
    """Sums over centres i, and over ordered pairs (j, k) of their neighbours. Triple tables add.

    `moments[ℓ, n, m]` is Σ w_i w_j w_k f_n(r_ij) f_m(r_ik) L_ℓ(cos θ). Here θ is the angle at the
    centre, and the radial function f_n is the window times the Chebyshev polynomial T_n(2 r / R0 −
    1). The triple count of Eq. 7.12, with the windows of Eq. 7.13, is a linear combination of these
    sums. The paper calls the centre k. If the layout has `edges`, f_n is instead 1 in bin n.

    After the orders ℓ come the same sums for each of the layout's `sighted`, with S_ℓ1ℓ2L of the
    two sides and the line of sight in place of L_ℓ.

    Attributes:
        layout: The radial functions, angular orders and geometry.
        moments: The sums, with shape (orders + sighted, radial, radial).
        norm: Σ w_i w_j w_k over all ordered triples of distinct points, at any separation. For NNN
            it is the number that normalises the whole sum; see `TripleCounts.excess`.
        pairs: The number of pairs of a centre and a neighbour.
        coincident: The number of such pairs at zero separation, which are left out of the sums.
        coincident_weight: Σ w_i w_j over the pairs at zero separation.
    """

    layout: TripleLayout
    moments: Floats
    norm: float
    pairs: int
    coincident: int
    coincident_weight: float

    def __add__(self, other: "TripleTable") -> "TripleTable":
        if self.layout != other.layout:
            raise InputError("triple tables with different R0, k, ℓ or geometry cannot be added")
        return table_sum(self, other)

    def sums(self, degrees: Degrees) -> Floats:
        """Returns the `moments` [n, m] of one multipole with L > 0."""
        first, second, sight = degrees
        if first > second:
            return self.sums((second, first, sight)).T
        return np.asarray(self.moments[self.layout.orders + self.layout.sighted.index(degrees)])


@dataclass(frozen=True, eq=False)
class TripleCounts:
    """The triple tables of one measurement. Use `+` to join terms, or parts of one term.

    A box has the term DDD. A survey has RRR and NNN, where N = D − R. So our NNN is the whole
    numerator of Eq. 7.11, and not only its first term.

    Attributes:
        tables: The triple table of each term.
        coverage: For each term, the fraction of the work that is done. It is 1 for a complete term.
        random_factor: NNN divided by its norm contains −random_factor times the moments of RRR.
            `excess` corrects this factor. It is None if there is nothing to correct.
    """

    tables: dict[str, TripleTable]
    coverage: dict[str, float]
    random_factor: float | None = None

    def __add__(self, other: "TripleCounts") -> "TripleCounts":
        tables, coverage = added(self.tables, other.tables), added(self.coverage, other.coverage)
        return TripleCounts(tables, coverage, self.random_factor or other.random_factor)

    @property
    def layout(self) -> TripleLayout:
        return next(iter(self.tables.values())).layout

    def whole(self, term: str) -> TripleTable:
        """Returns the triple table of a term. Raises `InputError` if a part of it is missing."""
        check_whole(self.coverage, term)
        return self.tables[term]

    def excess(self) -> TripleTable:
        """Returns a survey's (D − R)³, with each of its eight terms divided by its own norm.

        The result must still be divided by its `norm`. It is the numerator of Eq. 7.11, except that
        DDR, DRD and RDD are not replaced by 3 DDR: they differ, because one point is the centre.
        The same holds for the terms with two randoms.
        """
        nnn, rrr = self.whole("NNN"), self.whole("RRR")
        missing = 0 if self.random_factor is None else self.random_factor - 1 / rrr.norm
        return replace(nnn, moments=nnn.moments + missing * nnn.norm * rrr.moments)
