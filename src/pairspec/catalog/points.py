"""A catalogue of points, with positions and weights that are checked and stored as float64."""

import copy
import hashlib
import re
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pairspec import units
from pairspec.base import Floats, InputError, check_type
from pairspec.catalog.bits import BitWeights, PipSettings, check_alike
from pairspec.catalog.cosmology import MAX_REDSHIFT, Cosmology, cartesian
from pairspec.catalog.footprint import Outline
from pairspec.catalog.selection import Selection
from pairspec.threads import row_blocks

# Takes the positions, the weights and any values of one piece of a catalogue.
Sink: TypeAlias = Callable[[Floats, Floats, Floats | None], None]

LARGEST = 1e30  # a larger coordinate or weight must be a fill value or an overflow
_LEAST_MEAN = 1e-6  # of the values, over their r.m.s.
_HASHED_ROWS = 2**22  # many, since after each block the hash may wait for another Python thread
_UNITS = {"positions": units.LENGTH, "nbar": units.DENSITY, "redshift": units.NUMBER}
_UNITS |= {"ra": units.ANGLE, "dec": units.ANGLE}


@dataclass(frozen=True)
class StatedBox:
    """The periodic box that a catalogue's file states.

    Attributes:
        sides: Its three sides, in Mpc/h.
        is_sure: False if a simulation's file does not state its unit, and Mpc/h was assumed.
    """

    sides: tuple[float, float, float]
    is_sure: bool

    def agrees_with(self, sides: Sequence[float]) -> bool:
        """Says whether these are the same sides, perhaps rounded to four or five digits."""
        return bool(np.allclose(self.sides, sides, rtol=1e-4, atol=0))

    def __str__(self) -> str:
        sides = self.sides[:1] if len(set(self.sides)) == 1 else self.sides
        unit = " Mpc/h" if self.is_sure else ", in no unit"
        return " × ".join(f"{x:.7g}" for x in sides) + unit


@dataclass(frozen=True)
class CatalogSummary:
    """What stored counts record of a catalogue.

    Attributes:
        name: The name of the catalogue.
        fingerprint: The SHA-256 hash of its positions, weights and any bits.
        size: The number of points.
        total_weight: Σw.
        weighted_density: Σ n w² / Σw, where n is `nbar`, or None without `nbar`. It gives the
            normalisation of the FKP estimator (Eq. 2.7).
        cosmology: The cosmology that turned sky coordinates into positions, if one was used.
        pip: The settings of its PIP weights, if it has bits.
        unused_bits: True if its file has BITWEIGHTS that were not read, and else None.
        outline: Where its points lie. Files of formats 1 to 3 lack it, so `==` ignores it and the
            three fields below.
        squared_weight: Σw².
        selections: In a survey, the selection function of each region.
        reconstructed: True if pairspec has displaced it, and else None.
        mean_value: If its points carry values v, their weighted mean. `squared_weight` is then
            Σw²v².
        assignment: If it is a grid, the assignment that was divided out, or "none".
        axes: If the counts are a mean over several lines of sight, those axes, such as "xyz".
    """

    name: str
    fingerprint: str
    size: int
    total_weight: float
    weighted_density: float | None
    cosmology: Cosmology | None
    pip: PipSettings | None = None
    unused_bits: bool | None = None
    outline: Outline | None = field(default=None, compare=False)
    squared_weight: float | None = field(default=None, compare=False)
    selections: dict[str, Selection] | None = field(default=None, compare=False, repr=False)
    reconstructed: bool | None = field(default=None, compare=False)
    mean_value: float | None = None
    assignment: str | None = None
    axes: str | None = None

    def has_distances_of(self, data: "CatalogSummary") -> bool | None:
        """Says whether these randoms take their distances from the `data`, if that is known.

        They must do so in every region.
        """
        if not (self.selections and data.selections):
            return None
        return all(
            map(Selection.has_distances_of, self.selections.values(), data.selections.values())
        )

    @classmethod
    def of_regions(
        cls, parts: Sequence["CatalogSummary"], data_weights: Sequence[float]
    ) -> "CatalogSummary":
        """Joins the summaries of one role in all regions. `data_weights` has Σw of their data."""
        densities = [part.weighted_density for part in parts if part.weighted_density is not None]
        known = len(densities) == len(parts)
        outlines = [part.outline for part in parts if part.outline]
        squares = [x.squared_weight for x in parts if x.squared_weight is not None]
        regions = (y for x in parts for y in (x.selections or {}).values())
        selections = {str(i): x for i, x in enumerate(regions)}
        return cls(
            name=" + ".join(part.name for part in parts),
            fingerprint=hashlib.sha256("".join(x.fingerprint for x in parts).encode()).hexdigest(),
            size=sum(part.size for part in parts),
            total_weight=sum(part.total_weight for part in parts),
            weighted_density=float(np.average(densities, weights=data_weights)) if known else None,
            cosmology=parts[0].cosmology,
            pip=parts[0].pip,
            unused_bits=any(part.unused_bits for part in parts) or None,
            outline=Outline.joined(outlines, data_weights) if len(outlines) == len(parts) else None,
            squared_weight=sum(squares) if len(squares) == len(parts) else None,
            selections=selections if all(x.selections for x in parts) else None,
            reconstructed=parts[0].reconstructed,
            mean_value=cls.mean_of(parts),
        )

    @staticmethod
    def mean_of(parts: Sequence["CatalogSummary"]) -> float | None:
        """Returns the `mean_value` of all regions. As in `usable_mean`, it is never quite zero."""
        if not (means := [x.mean_value for x in parts if x.mean_value]):
            return None
        mean = float(np.average(means, weights=[x.total_weight for x in parts]))
        least = _LEAST_MEAN * max(map(abs, means))
        return mean if abs(mean) > least else least


class Catalog:
    """Weighted points, in comoving Mpc/h. In a survey the observer is at the origin.

    An array that carries a unit, such as an astropy quantity, is converted. A masked value is an
    error. To make a catalogue from a table with named columns, use `read_catalog`.

    Args:
        positions: The Cartesian positions, with shape (N, 3).
        weights: N weights of any sign; 1 by default. Rows of weight zero are dropped.
        nbar: The mean number density at each point, in (h/Mpc)³. Only `phi="none"` uses it.
        name: The name of this catalogue in messages and in stored results.
        bitweights: The bits for PIP weights, as `BitWeights` or as integers for its defaults. The
            given `weights` must then leave out the completeness. The attribute `weights` holds them
            times each galaxy's own weight from the bits.
        values: N numbers v of any sign, such as velocities or marks. The measured field is then the
            sum of w v over the points, and only the weights give its norm.
    """

    _hashing: Future[str] | None = None  # see `lean`

    def __init__(
        self,
        positions: ArrayLike,
        weights: ArrayLike | None = None,
        nbar: ArrayLike | None = None,
        *,
        name: str = "catalogue",
        bitweights: BitWeights | ArrayLike | None = None,
        values: ArrayLike | None = None,
    ) -> None:
        xyz = _floats(_by_name(positions, name), name, "positions")
        if not xyz.size:
            raise InputError(f"{name} is empty")
        if xyz.ndim != 2 or xyz.shape[1] != 3:
            raise InputError(f"{name}: positions must have shape (N, 3), not {xyz.shape}")
        if not -LARGEST <= xyz.min() <= xyz.max() <= LARGEST:  # quicker than column by column
            for axis, values in zip("xyz", xyz.T, strict=True):
                check_range(values, name, f"column {axis}")
        w = np.ones(len(xyz)) if weights is None else _column(weights, len(xyz), name, "weight")
        check_range(w, name, "column weight")
        density = None if nbar is None else _column(nbar, len(xyz), name, "nbar")
        carried = None if values is None else _column(values, len(xyz), name, "values")
        if carried is not None:
            check_range(carried, name, "column values")
            if not carried[w != 0].any() and w.any():
                raise InputError(f"{name}: every value is zero")
        bits = bitweights if isinstance(bitweights, BitWeights | None) else BitWeights(bitweights)
        if bits is not None:
            if len(bits) != len(xyz):
                raise InputError(
                    f"{name} has {len(xyz)} points, but {len(bits)} rows of bitweights"
                )
            w = w * bits.individual

        if not w.any():
            raise InputError(f"{name} is empty: every weight is zero")
        kept = slice(None) if w.all() else w != 0
        self.name = name
        self.cosmology: Cosmology | None = None  # recorded if it gave the positions
        self.stated_box: StatedBox | None = None  # recorded if its file states one
        self.rsd_axis: str | None = None  # recorded if it was shifted into redshift space
        self.positions: Floats = xyz[kept]
        self.weights: Floats = w[kept]
        self.nbar: Floats | None = None if density is None else density[kept]
        self.values: Floats | None = None if carried is None else carried[kept]
        self.bitweights: BitWeights | None = None if bits is None else bits[kept]
        self.unused_bits = False  # recorded if its file has BITWEIGHTS that were not read
        self.is_reconstructed = False  # recorded if pairspec has displaced it

    @classmethod
    def from_sky(
        cls,
        ra: ArrayLike,
        dec: ArrayLike,
        redshift: ArrayLike,
        cosmology: Cosmology,
        weights: ArrayLike | None = None,
        nbar: ArrayLike | None = None,
        *,
        name: str = "catalogue",
        bitweights: BitWeights | ArrayLike | None = None,
        values: ArrayLike | None = None,
    ) -> "Catalog":
        """Makes a catalogue from sky coordinates, with each point at its radial comoving distance.

        Args:
            ra: N right ascensions, in degrees, or in any angular unit as an astropy quantity.
            dec: N declinations, with units as for `ra`.
            redshift: N redshifts.
            cosmology: The cosmology that turns redshifts into distances.
            weights: N weights, as in `Catalog`.
            nbar: The mean number density at each point, as in `Catalog`.
            name: The name of this catalogue in messages and in stored results.
            bitweights: The bits for PIP weights, as in `Catalog`.
            values: N values, as in `Catalog`.
        """
        check_type(cosmology, "cosmology", Cosmology)
        size = np.size(ra)
        ra, dec = _column(ra, size, name, "ra"), _column(dec, size, name, "dec")
        redshift = _column(redshift, size, name, "redshift")
        positions = np.empty((size, 3))
        labels = "ra", "dec", "redshift"
        for rows in row_blocks(size):
            sky = ra[rows], dec[rows], redshift[rows]
            positions[rows] = positions_from_sky(*sky, cosmology, name, labels, range(size)[rows])
        catalog = cls(positions, weights, nbar, name=name, bitweights=bitweights, values=values)
        catalog.cosmology = cosmology
        return catalog

    def __len__(self) -> int:
        return len(self.weights)

    def __repr__(self) -> str:
        return f"<Catalog {self.name!r} of {len(self):,} points>"

    def take(self, rows: NDArray[np.integer[Any]]) -> "Catalog":
        """Returns a new catalogue of the rows with these indices."""
        nbar = None if self.nbar is None else self.nbar[rows]
        taken = Catalog(self.positions.take(rows, axis=0), self.weights[rows], nbar, name=self.name)
        taken.stated_box, taken.unused_bits = self.stated_box, self.unused_bits
        taken.rsd_axis, taken.is_reconstructed = self.rsd_axis, self.is_reconstructed
        taken.bitweights = self.bitweights and self.bitweights[rows]
        taken.values = None if self.values is None else self.values[rows]
        return taken

    def moved(self, positions: Floats, name: str) -> "Catalog":
        """Returns the same rows after reconstruction, at new positions and under a new name."""
        moved = Catalog(positions, self.weights, self.nbar, name=name, values=self.values)
        moved.cosmology, moved.stated_box = self.cosmology, self.stated_box
        moved.bitweights, moved.unused_bits = self.bitweights, self.unused_bits
        moved.rsd_axis, moved._weighted_density = self.rsd_axis, self._weighted_density
        moved.is_reconstructed = True
        return moved

    def changed(self, **attributes: Any) -> "Catalog":
        """Returns a copy with other checked attributes. It shares the remaining arrays."""
        changed = copy.copy(self)
        for stale in ("extent", "summary", "mean_value", "_hashing"):
            vars(changed).pop(stale, None)
        vars(changed).update(attributes)
        return changed

    @property
    def field_weights(self) -> Floats:
        """What each point adds to the measured field: its weight, times any value."""
        return self.weights if self.values is None else self.weights * self.values

    @cached_property
    def mean_value(self) -> float | None:
        """The weighted mean of the `values`, as `usable_mean` gives it, or None without them."""
        if self.values is None:
            return None
        return usable_mean(*sums_of(self.weights), *sums_of(self.field_weights))

    def lean(self, threads: int = 1) -> "Catalog":
        """Returns a copy without `nbar`, to save memory. It shares the other arrays.

        The one sum over `nbar` that the summary needs is kept. A hash cannot be shared among
        threads, so with several of them the fingerprint is begun now, beside the caller's work.
        """
        lean = copy.copy(self)
        lean._weighted_density, lean.nbar = self._weighted_density, None
        if threads > 1:
            pool = ThreadPoolExecutor(1)
            lean._hashing = pool.submit(lean._fingerprint)
            pool.shutdown(wait=False)
        return lean

    @cached_property
    def extent(self) -> Floats:
        """The range of the points along x, y and z (largest minus smallest), in Mpc/h."""
        # NumPy is much quicker with long rows, so most points are first reduced in groups of 256.
        groups, rest = np.split(self.positions, [len(self) // 256 * 256])
        groups = groups.reshape(-1, 3 * 256)
        ends = [x(groups, axis=0).reshape(-1, 3) for x in (np.min, np.max) if len(groups)]
        return np.asarray(np.ptp(np.vstack([*ends, rest]), axis=0))

    @cached_property
    def summary(self) -> CatalogSummary:
        """The name, fingerprint and sums of this catalogue, which are stored with its counts."""
        bits, outline = self.bitweights, Outline.of(self.positions, self.weights)
        sums = len(self), float(self.weights.sum()), self._weighted_density
        record = self.cosmology, bits.settings if bits else None, self.unused_bits or None
        fingerprint = self._hashing.result() if self._hashing else self._fingerprint()
        squares = sums_of(self.field_weights)[1]
        summary = CatalogSummary(self.name, fingerprint, *sums, *record, outline, squares)
        reconstructed = self.is_reconstructed or None
        return replace(summary, reconstructed=reconstructed, mean_value=self.mean_value)

    def survey_summary(self, are_randoms: bool) -> CatalogSummary:
        """Returns the `summary` with the selection function, which a periodic box does not need."""
        selection = Selection.of(self.positions, self.weights, are_randoms)
        return replace(self.summary, selections={"0": selection})

    @cached_property
    def _weighted_density(self) -> float | None:
        if self.nbar is None:
            return None
        w = self.weights
        with np.errstate(all="ignore"):  # `nbar` is checked only if the estimator uses it
            return float(np.einsum("i,i,i", self.nbar, w, w) / w.sum())

    def _fingerprint(self) -> str:
        digest = hashlib.sha256()
        for array in (self.positions, self.weights):
            for start in range(0, len(self), _HASHED_ROWS):
                digest.update(array[start : start + _HASHED_ROWS].data)
        if self.values is not None:
            digest.update(hashlib.sha256(self.values.data).digest())
        if bits := self.bitweights:
            digest.update(bits.words.tobytes() + str(bits.settings).encode())
        return digest.hexdigest()


def sums_of(weights: Floats) -> tuple[float, float]:
    """Returns Σw and Σw²."""
    return float(weights.sum()), float(np.einsum("i,i", weights, weights))


def usable_mean(total: float, squares: float, field_total: float, field_squares: float) -> float:
    """Returns the mean value from Σw, Σw², Σwv and Σw²v². It is never quite zero.

    The field of the values over their mean has a mean of 1, as a density has. So it is measured as
    a density is, and the result is multiplied by the mean again. A mean that is nearly zero is
    raised a little for that. It changes only the mode k = 0, and by next to nothing.
    """
    mean, least = field_total / total, _LEAST_MEAN * np.sqrt(field_squares / squares)
    return float(mean if abs(mean) > least else least)


def catalogs_among(*given: Any) -> list[Catalog]:
    """Returns those arguments that are catalogues, and the catalogues in those that are lists."""
    each = (y for x in given for y in (x if isinstance(x, list | tuple) else [x]))
    return [x for x in each if isinstance(x, Catalog)]


def rsd_axis_among(*given: Any) -> str | None:
    """Returns the axis along which the first of these catalogues that has `rsd` was moved."""
    return next(filter(None, (x.rsd_axis for x in catalogs_among(*given))), None)


def joined(parts: Sequence[Catalog]) -> Catalog:
    """Returns one catalogue of the positions, weights, values and bits of several."""
    if len(parts) == 1:
        return parts[0]
    positions, weights = (
        np.concatenate([getattr(x, y) for x in parts]) for y in ("positions", "weights")
    )
    name, values = (
        " + ".join(x.name for x in parts),
        [x.values for x in parts if x.values is not None],
    )
    if len({x.rsd_axis for x in parts}) > 1:
        raise InputError(f"{name} cannot be joined, since they are not shifted along the same axis")
    for kind in ("values", "bitweights"):
        if len({getattr(x, kind) is None for x in parts}) > 1:
            raise InputError(f"{name} cannot be joined, since only some of them have {kind}")
    whole = Catalog(positions, weights, name=name, values=np.hstack(values) if values else None)
    whole.cosmology, whole.rsd_axis = parts[0].cosmology, parts[0].rsd_axis
    whole.stated_box = next(filter(None, (x.stated_box for x in parts)), None)
    if bits := [x.bitweights for x in parts if x.bitweights]:
        for other in bits:
            check_alike(bits[0].settings, other.settings, "the regions")
        whole.bitweights = BitWeights.of_words(np.vstack([x.words for x in bits]), bits[0].settings)
    return whole


def positions_from_sky(
    ra: Floats,
    dec: Floats,
    depth: Floats,
    cosmology: Cosmology | None,
    name: str,
    labels: Sequence[str],
    rows: Any,
) -> Floats:
    """Checks sky coordinates, and returns Cartesian positions in Mpc/h, with shape (N, 3).

    Angles are in degrees. `depth` holds redshifts or, without a `cosmology`, comoving distances in
    Mpc/h. The last three arguments are for error messages: the name of the
    catalogue, the names of the three columns, and each point's row index in the file.
    """
    check_range(ra, name, f"column {labels[0]}", -360, 720, rows)
    check_range(dec, name, f"column {labels[1]}", -90, 90, rows)
    if cosmology is None:
        check_range(depth, name, f"column {labels[2]}", 0, rows=rows)
        return cartesian(ra, dec, depth)
    hint = "; if these are velocities, divide by c; for distances, use the column role distance"
    hint *= bool(np.any(depth > MAX_REDSHIFT))
    check_range(depth, name, f"column {labels[2]}", 0, MAX_REDSHIFT, rows, hint)
    return cartesian(ra, dec, cosmology.distance(depth))


def is_in_sequence(frame: Any) -> bool:
    """Says whether nothing in a data frame's names speaks against reading it as x, y, z and w."""
    names = [str(name).lower() for name in getattr(frame, "column_names", frame.columns)]
    for name, own in zip(names, "xyzw", strict=False):
        bare = re.split(r"[ \[(]", name)[0]
        has_other_unit = re.search(r"[kg]pc|\brad|_rad$|[\[(]mpc[\])]", name)
        role = "w" if bare.startswith("weight") else bare
        if has_other_unit or (role != own and role in ("x", "y", "z", "w", "ra", "dec")):
            return False
    return True


def _by_name(positions: Any, name: str) -> Any:
    """Puts the columns x, y and z of a data frame in sequence. Other input is not changed.

    A frame whose names show that it holds something else is refused.
    """
    if not hasattr(positions, "columns"):
        return positions
    names = {str(x).lower(): x for x in getattr(positions, "column_names", positions.columns)}
    if names.keys() == {"x", "y", "z"}:
        columns = (positions[names[axis]] for axis in "xyz")
        return np.column_stack([units.in_unit(x, units.LENGTH, name) for x in columns])
    if not is_in_sequence(positions):
        raise InputError(
            f"{name}: the positions have the columns {', '.join(names)}; give a table with named "
            "columns to read_catalog"
        )
    return positions


def _floats(values: ArrayLike, name: str, column: str) -> Floats:
    """Returns the values as a contiguous float64 array. `name` and `column` are for messages."""
    values = units.in_unit(values, _UNITS.get(column), f"{name}, {column}")
    try:
        floats = np.asarray(values).astype(float, casting="same_kind", copy=False)
        return np.ascontiguousarray(floats)
    except (TypeError, ValueError):
        hint = "; give a table to read_catalog" if column == "positions" else ""
        raise InputError(f"{name}: {column} must be an array of real numbers{hint}") from None


def _column(values: ArrayLike, size: int, name: str, column: str) -> Floats:
    """Returns the values as a float64 array, and checks that its shape is (size,)."""
    array = _floats(values, name, column)
    if array.shape != (size,):
        raise InputError(f"{name}: {column} must have shape ({size},), not {array.shape}")
    return array


def check_range(
    values: Floats,
    name: str,
    what: str,
    low: float | None = None,
    high: float = LARGEST,
    rows: Any = None,
    hint: str = "",
    nan_hint: str = "",
) -> None:
    """Raises `InputError` at the first value that is not finite, or is outside `low` to `high`.

    The message names the catalogue (`name`), the row and the column (`what`), and ends with `hint`,
    or for NaN with `nan_hint`. If some rows of a file were left out, `rows` gives each value's row
    index in the file.
    """
    low = -LARGEST if low is None else low
    if not values.size or (values.min() >= low and values.max() <= high):
        return
    first = int(np.argmin((values >= low) & (values <= high)))
    value, row = values[first], first if rows is None else rows[first]
    fault = f"lies outside {low:g} to {high:g}" if np.isfinite(value) else "is not finite"
    hint = nan_hint if np.isnan(value) else hint
    raise InputError(f"{name}, row {row + 1}, {what}: {value:g} {fault}{hint}")
