"""The layout of a moment table, which decides the requests that it can be used for."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pairspec.base import Floats, InputError, one_of
from pairspec.bins import MAX_ELL
from pairspec.catalog import Box, as_box

# The largest k h for a radial cell of width h. A straight line across the cell misses cos(kr) by
# (kh)²/27 r.m.s., here 4e-4. That is also the error of a bin, in units of its Poisson scatter.
CELL_PHASE = 0.1
CELLS_PER_WINDOW = 100  # radial cells within R0; enough for W(r; R0) times r⁸, the steepest case
FEWEST_CELLS = 500  # so that any moment table can also be used with a fifth of its radius
MOST_CELLS = 100_000  # with more, float32 separations are too coarse for the phase kr

ORDER_GROUP = 8  # the counting kernel adds this many angular orders at once
FEWEST_ORDERS = 4  # half a group is faster, and is often enough in a box
MOST_ORDERS = 64
ORDERS = (FEWEST_ORDERS, *range(ORDER_GROUP, MOST_ORDERS + 1, ORDER_GROUP))
MOST_MOMENTS = 16 * MOST_CELLS  # the limit on radial cells times angular orders

SURVEY_SIGHTS = ("midpoint", "firstpoint")  # the lines of sight; the first one is the default
BOX_SIGHTS = ("z", "x", "y")


@dataclass(frozen=True, eq=False)
class Layout:
    """The radial cells, angular orders and geometry of a moment table.

    Attributes:
        edges: The edges of the radial cells, in Mpc/h, rising from 0 to the radius.
        orders: The number of angular orders. They are ℓ = 0, 2, ..., 2 (orders − 1).
        los: The line of sight, which defines μ. It is "midpoint" or "firstpoint" in a survey, and
            "x", "y" or "z" in a box.
        box: The three sides of the periodic box, in Mpc/h, or None for a survey.
        odd: True if the odd multipoles are counted too, and else None.
    """

    edges: Floats
    orders: int
    los: str
    box: Box | None
    odd: bool | None = None

    def __post_init__(self) -> None:
        check_sight(self.los, self.box)
        if self.box and 2 * self.radius > min(self.box):
            raise InputError(
                f"R0 = {self.radius:g} is too large for this box: pairs can be counted to "
                f"half its shortest side, {min(self.box) / 2:g}"
            )
        if not 1e-9 <= self.radius <= 1e9:
            raise InputError(f"R0 = {self.radius:g} must lie between 1e-9 and 1e9 Mpc/h")
        if self.orders not in ORDERS:
            raise InputError(f"mu_orders must be one of 4, 8, 16, ..., 64, not {self.orders}")
        if (size := (len(self.edges) - 1) * self.orders) > MOST_MOMENTS:
            raise InputError(
                f"radial cells times angular orders come to {size:,}, over the limit of "
                f"{MOST_MOMENTS:,}: lower R0, the largest k or mu_orders"
            )

    @classmethod
    def for_request(
        cls,
        radius: float,
        *,
        k_max: float = 0.0,
        ell_max: int = 0,
        smallest_r0: float | None = None,
        r_edges: ArrayLike = (),
        los: str | None = None,
        box: Box | None = None,
        orders: int | None = None,
        odd: bool = False,
        fewest_orders: int = 0,
    ) -> "Layout":
        """Returns the layout that is fastest to count and still accurate for a request.

        Args:
            radius: The largest separation to count, in Mpc/h.
            k_max: The largest k, in h/Mpc, or 0 if P is not wanted.
            ell_max: The largest multipole.
            smallest_r0: The smallest R0 that any bin will use, in Mpc/h.
            r_edges: The edges of the bins of ξ, in Mpc/h. Each becomes the edge of a radial cell.
            los: The line of sight. By default it is "midpoint" in a survey and "z" in a box.
            box: The sides of the periodic box, or None for a survey.
            orders: The number of angular orders. It is increased if `ell_max` needs more.
            odd: Whether odd multipoles are wanted.
            fewest_orders: `orders` is increased to this number too.
        """
        widest = min(radius / FEWEST_CELLS, (smallest_r0 or math.inf) / CELLS_PER_WINDOW)
        if k_max:
            widest = min(widest, CELL_PHASE / k_max)
        if radius / widest > MOST_CELLS * (1 + 1e-9):
            raise InputError(
                f"k = {k_max:g} with R0 = {radius:g} needs {radius / widest:,.0f} radial cells, "
                f"over the limit of {MOST_CELLS:,}: lower R0 or the largest k"
            )
        edges = cell_edges(radius, widest, np.asarray(r_edges, dtype=np.float64))
        fewest = next(x for x in ORDERS if _largest_ell(x, box) >= min(ell_max, MAX_ELL))
        geometry = los or default_sight(box), box and as_box(box)
        layout = cls(edges, fewest if orders is None else orders, *geometry, odd or None)
        return replace(layout, orders=max(layout.orders, fewest, fewest_orders))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Layout)
            and (self.orders, self.los, self.box) == (other.orders, other.los, other.box)
            and self.odd == other.odd
            and np.array_equal(self.edges, other.edges)
        )

    @property
    def radius(self) -> float:
        """The largest separation that is counted, in Mpc/h."""
        return float(self.edges[-1])

    @property
    def k_max(self) -> float:
        """The largest k, in h/Mpc, for which the radial cells are narrow enough."""
        return CELL_PHASE / self._widest

    @property
    def smallest_r0(self) -> float:
        """The smallest R0, in Mpc/h, for which the radial cells are narrow enough."""
        return CELLS_PER_WINDOW * self._widest

    @property
    def ell_max(self) -> int:
        """The largest multipole for which there are enough angular orders."""
        return _largest_ell(self.orders, self.box)

    @property
    def _widest(self) -> float:
        return float(np.diff(self.edges).max())

    def follows(self, r_edges: Floats) -> bool:
        """Whether all `r_edges` are edges of radial cells, so that the bins are counted exactly."""
        return bool(among(r_edges, self.edges).all())

    def breaks(self, radius: float, extra: ArrayLike = ()) -> Floats:
        """Returns the radii from 0 to `radius` at which an integral over r should be split.

        These are the edges of the radial cells, and any `extra` radii. The integrand is smooth
        between them.
        """
        breaks = np.union1d(self.edges, extra)
        return np.append(breaks[breaks < radius], radius)

    def require(
        self, radius: float, ell_max: int, k_max: float = 0.0, smallest_r0: float | None = None
    ) -> None:
        """Raises `InputError` if this layout cannot give accurate results for the request."""
        slack, smallest_r0 = 1 + 1e-9, smallest_r0 or math.inf
        for asked, bound, limit, beyond in (
            (radius, "separations up to", self.radius, radius > self.radius * slack),
            (k_max, "k up to", self.k_max, k_max > self.k_max * slack),
            (ell_max, "ℓ up to", self.ell_max, ell_max > self.ell_max),
            (smallest_r0, "R0 down to", self.smallest_r0, smallest_r0 * slack < self.smallest_r0),
        ):
            if beyond:
                raise InputError(
                    f"these counts are valid for {bound} {limit:g}, not {asked:g}: "
                    "measure again from the catalogues"
                )


def default_sight(box: Box | None) -> str:
    return (SURVEY_SIGHTS if box is None else BOX_SIGHTS)[0]


def check_sight(los: str, box: Box | None) -> None:
    place, sights = ("a survey", SURVEY_SIGHTS) if box is None else ("a box", BOX_SIGHTS)
    one_of(los, f"los in {place}", sights)


def _largest_ell(orders: int, box: Box | None) -> int:
    """Returns the largest multipole that can be measured with this number of angular orders.

    In a survey L_ℓ is multiplied by Φ, which is fitted up to ℓ = 10. So the moment table must go 10
    higher than the multipole.
    """
    return min(MAX_ELL, 2 * (orders - 1) - (10 if box is None else 0))


def cell_edges(radius: float, widest: float, wanted: Floats) -> Floats:
    """Returns edges from 0 to `radius` that include `wanted` and are at most `widest` apart.

    The counting kernel is fastest if all radial cells have the same width. The first choice is a
    width that divides a power of ten: round numbers are then edges, so saved counts are exact for
    the usual bins of ξ. The second choice divides the first wanted bin. If neither fits, the wanted
    edges are inserted, and the widths differ.
    """
    decade = 10.0 ** math.ceil(math.log10(widest) + 1e-9)
    for unit in (decade, *np.diff(np.unique(wanted))[:1]):
        divisions = math.ceil(unit / widest - 1e-9)
        cells = math.ceil(radius * divisions / unit - 1e-9)
        if cells <= 4 * radius / widest:
            edges = np.append(np.arange(cells) * unit / divisions, radius)
            if among(wanted, edges).all():
                return edges
    edges = cell_edges(radius, widest, np.empty(0))
    wanted = np.union1d(wanted, [0, radius])
    return np.union1d(edges[~among(edges, wanted)], wanted)


def among(values: Floats, rising: Floats) -> NDArray[np.bool_]:
    """Returns whether each value is in the sorted array `rising`, to a relative error of 1e-9."""
    above = np.searchsorted(rising, values * (1 - 1e-9)).clip(max=len(rising) - 1)
    return np.asarray(np.isclose(values, rising[above], rtol=1e-9, atol=0))
