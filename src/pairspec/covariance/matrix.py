"""What every covariance has: the description of its data vector, and a checked inverse."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pairspec.base import Floats, InputError, check_type, warn
from pairspec.catalog import Box, CatalogSummary
from pairspec.estimators import Measurement, Multipoles, Sliced, Statistic, statistic_of
from pairspec.estimators.three_point import Indices, ThreePoint, elements_of, sides_of
from pairspec.estimators.wedges import PowerWedges
from pairspec.harmonics import degrees_of
from pairspec.mesh.resolution import repeating
from pairspec.plan.differences import Facts, Use, compare, facts_of
from pairspec.plan.method import Method, dr_source

# Limits on the eigenvalues of the correlation matrix. Moment tables give a bin to about 1e-3 σ, so
# an eigenvalue below DOUBTFUL may be mostly that error. One below SINGULAR is rounding.
DOUBTFUL, SINGULAR = 1e-6, 1e-11
MOST_ELEMENTS = 5000  # in a data vector; each matrix then takes 200 MB

WIDER_BINS = "k bins wider than 3/R0 (without R0: as wide as its warning says)"


@dataclass(frozen=True, eq=False)
class Block:
    """The part of a data vector that holds one statistic: all bins of one ℓ, then of the next.

    Attributes:
        symbol: The symbol of the statistic, such as "P".
        ells: The multipoles. For a statistic in `slices`, these are the slices' indices instead.
        r0: The truncation radius of each bin, if the statistic has one.
        fingerprints: A hash of the data of each mock, or of the one catalogue.
        mesh: True if DR is from a mesh, and else None.
        near_radius: The near radius, if the far pairs are from meshes.
        theta_cut: The θ cut in degrees, if there is one.
        slices: The slices in μ or π as rows of [low, high), for a statistic without multipoles.
        treatments: Those of "bitweights", "angular_weights" and "shifted" that were used, if any.
        los: The line of sight. Files of formats 1 to 3 lack it and the fields below.
        box: The sides of the periodic box, or None for a survey.
        graded: True if DR is from graded randoms, and else None.
        catalogs: The summary of each catalogue by role. For a suite they are the first mock's.
        repeating: With far pairs, the number of k bins that are too narrow for the meshes.
        form: Says in words if the shot noise was kept, or if wedges are exact.
        sides: For a statistic of triangles, its `ThreePoint.sides`. None means all pairs of bins.
    """

    symbol: str
    bins: Floats
    ells: tuple[Any, ...]
    r0: Floats | None
    phi: str
    fingerprints: tuple[str, ...]
    mesh: bool | None = None
    near_radius: float | None = None
    theta_cut: float | None = None
    slices: Floats | None = None
    treatments: tuple[str, ...] | None = None
    los: str | None = None
    box: Box | None = None
    graded: bool | None = None
    catalogs: dict[str, CatalogSummary] | None = None
    repeating: int | None = None
    form: str | None = None
    sides: Indices | None = None

    @classmethod
    def of(cls, result: Measurement) -> "Block":
        """Returns the block for the data vector of a result."""
        check_type(result, "each mock's result", Measurement)
        method, catalogs = result.method, result.catalogs
        block = cls(result.symbol, result.bins, (), None, "none", (catalogs["data"].fingerprint,))
        block = replace(block, theta_cut=method.theta_cut, treatments=method.treatments or None)
        block = replace(block, los=method.los, box=method.box, mesh=method.dr == "mesh" or None)
        block = replace(block, graded=method.dr == "graded" or None, catalogs=catalogs)
        if isinstance(source := getattr(result, "spectrum", result), Multipoles):
            r0, near = radii_of(source.symbol, source), getattr(source, "near_radius", None)
            phi = source.correction.method
            block = replace(block, ells=source.ells, r0=r0, phi=phi, near_radius=near)
            if near is not None and (far := source.counts.far) and source.variable == "k":
                # The footprint's own limit is left out, since it is only estimated.
                found = repeating(replace(far.join, extent=None), source.bins, bool(far.modes))
                block = replace(block, repeating=len(found))
        forms = ["kept shot noise"] * (getattr(source, "kept_shot_noise", None) is not None)
        forms += ["exact wedges"] * (isinstance(result, PowerWedges) and result.modes is not None)
        block = replace(block, form=" and ".join(forms) or None)
        if isinstance(result, ThreePoint):
            r0 = radii_of(result.symbol, result)
            block = replace(block, ells=result.ells, r0=r0, sides=result.sides)
        if isinstance(result, Sliced):
            slices = result.slices[result.distinct]
            block = replace(block, ells=tuple(range(len(slices))), slices=slices)
        return block

    @property
    def method(self) -> Method | None:
        """How the statistic was measured, or None if the block's file is too old to say."""
        return self._method if self.los else None

    @property
    def _method(self) -> Method:
        dr, far = dr_source(self.box, self.mesh, self.graded), self.near_radius is not None
        pairs = self.theta_cut, self.treatments or (), "data2" in (self.catalogs or ())
        return Method(self.box, self.los or "", dr, *pairs, far)

    @property
    def facts(self) -> Facts:
        """What `compare` needs to know of the method and the sample."""
        facts = facts_of(self._method, self.catalogs)
        if self.los is None:
            facts |= dict.fromkeys(["geometry", "los", "tracers"])
        if self.statistic.points == 3:
            facts["los"] = None  # in a survey it always points at one corner
        if self.is_isotropic:
            facts |= dict.fromkeys(["los", "los axis"])
        facts["near_radius"] = "none" if self.near_radius is None else f"{self.near_radius:g}"
        return facts | {
            "phi": self.phi,
            "form": self.form or "the usual",
            "survey correction": self.phi != "none",
            "repeating bins": self.repeating,
        }

    def __str__(self) -> str:
        parts = f"ell = {self.ells}"
        parts = parts if self.slices is None else f"slices {self.slices.round(9).tolist()}"
        bins = f"{len(self.bins)} bins from {self.bins.min():g} to {self.bins.max():g}"
        if self.statistic.points == 3:
            bins += f" for {self._form_of_sides}".replace("k", self.statistic.result.variable)
        bins += "" if self.r0 is None else f", R0 = {self.r0.max():g}"
        return f"{self.symbol}, {parts}, each in {bins}"

    @property
    def statistic(self) -> Statistic:
        return statistic_of(self.symbol)

    def __len__(self) -> int:
        return len(self.elements)

    @property
    def elements(self) -> Indices:
        """For each element, the index of its ℓ or slice, and then those of its bins."""
        if self.statistic.points == 2:
            return np.indices([len(self.ells), len(self.bins)]).reshape(2, -1).T
        sides = sides_of(len(self.bins), False) if self.sides is None else self.sides
        return elements_of(self.ells, sides)

    @property
    def cells(self) -> Floats:
        """The bin edges of each element of the first ℓ. A bispectrum has several bins there."""
        bins = self.elements[self.elements[:, 0] == 0, 1:]
        return self.bins[bins].reshape(len(bins), -1)

    @property
    def sizes(self) -> list[int]:
        """The number of elements of each ℓ or slice."""
        return list(np.bincount(self.elements[:, 0], minlength=len(self.ells)).tolist())

    @property
    def is_isotropic(self) -> bool:
        """Whether the statistic does not depend on the line of sight."""
        if self.statistic.points == 2 or self.elements.shape[1] == 4:
            return self.ells == (0,) and self.slices is None
        return not any(degrees_of(ell)[2] for ell in self.ells)

    @property
    def _form_of_sides(self) -> str:
        _, first, second, *third = self.elements.T
        if third:
            return "k1 <= k2 <= k3, k3 fastest"
        relation = "=" if (first == second).all() else "<=" if (first <= second).all() else "and"
        return f"k1 {relation} k2" + ", k2 fastest" * (relation != "=")

    def has_bins_of(self, other: "Block") -> bool:
        """Says whether both blocks have the same statistic, multipoles or slices, bins and R0."""
        return (
            (self.symbol, self.ells) == (other.symbol, other.ells)
            and np.array_equal(self.bins, other.bins)
            and np.array_equal(self.elements, other.elements)
            and np.array_equal(np.asarray(self.r0), np.asarray(other.r0))
            and np.array_equal(np.asarray(self.slices), np.asarray(other.slices))
        )


def compare_blocks(use: Use, *named: tuple[str, Block]) -> None:
    """Refuses blocks whose bins differ, and then calls `compare`. Each comes as (name, block)."""
    first, ours = named[0]
    for name, theirs in named:
        if not ours.has_bins_of(theirs):
            raise InputError(
                f"{first} holds {ours}, but {name} holds {theirs}. They must share their "
                "statistic, bins, ells and R0"
            )
    compare(use, *((name, block.facts) for name, block in named))


def radii_of(symbol: str, source: Any) -> Floats | None:
    """Returns R0 of each bin of a result or an estimator, if its statistic is truncated."""
    return np.full(len(source.bins), source.r0) if statistic_of(symbol).truncated else None


@dataclass(frozen=True, eq=False, repr=False)
class Covariance:
    """The covariance of one survey's data vector.

    Attributes:
        blocks: The parts of the data vector, by name and in order.
        covariance: The matrix C.
        correlation: C scaled to have ones on its diagonal (Eq. 6.9).
        precision: The inverse of C, or None if there is no usable inverse.
    """

    blocks: dict[str, Block]
    covariance: Floats
    correlation: Floats
    precision: Floats | None

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {', '.join(self.blocks)}: {len(self.sigma)} bins>"

    @property
    def sigma(self) -> Floats:
        """The standard deviation of each element of the data vector."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def mocks(self) -> int:
        """The number of mocks whose noise biases the inverse, or 0 if it is not made from mocks."""
        return 0

    def rows_of(self, names: Sequence[str]) -> NDArray[np.intp]:
        """Returns the indices in the data vector of the blocks that have these names."""
        sizes = {name: len(block) for name, block in self.blocks.items()}
        starts = dict(zip(sizes, np.cumsum([0, *sizes.values()]), strict=False))
        return np.concatenate([starts[name] + np.arange(sizes[name]) for name in names])


def check_size(elements: int) -> None:
    if elements > MOST_ELEMENTS:
        raise InputError(
            f"a covariance of {elements:,} bins is over the limit of {MOST_ELEMENTS:,}"
        )


def scatter_of(samples: Floats, sample: str) -> Floats:
    """Returns the covariance of data vectors [sample, element]. `sample` is a word for one of them.

    An element that differs only by rounding, or is NaN in any sample, gets a variance of zero.
    """
    if undefined := int(np.isnan(samples).any(axis=0).sum()):
        warn(
            f"{undefined} of the {samples.shape[1]} bins are NaN in some {sample}, and get a "
            "variance of zero"
        )
    varies = np.ptp(samples, axis=0) > 1e-12 * np.abs(samples).max(axis=0)
    return np.atleast_2d(np.cov(np.where(varies, samples, 0), rowvar=False))


def correlation_of(covariance: Floats) -> Floats:
    """Returns the correlation matrix (Eq. 6.9). It is zero for bins that do not vary."""
    variance = np.diag(covariance)
    scale = np.sqrt(np.where(variance > 0, variance, np.inf))
    return np.asarray(covariance / np.outer(scale, scale))


def is_positive(covariance: Floats) -> bool:
    """Says whether a matrix is positive definite."""
    return bool(
        np.diag(covariance).min() > 0 and np.linalg.eigvalsh(correlation_of(covariance))[0] > 0
    )


def redundancy(smallest: float) -> str:
    """Returns the message for a correlation matrix whose `smallest` eigenvalue is too small."""
    return (
        f"the correlation matrix has an eigenvalue of {smallest:.0e}, so some bins repeat others. "
        f"Use {WIDER_BINS}, and fewer bins where P and ξ cover the same scales"
    )


def inverse(covariance: Floats, if_negative: str = "") -> Floats | None:
    """Returns the inverse. If the matrix is not safely positive definite, warns and returns None.

    `if_negative` is added to the warning about a negative eigenvalue.
    """
    correlation, variance = correlation_of(covariance), np.diag(covariance)
    smallest = float(np.linalg.eigvalsh(correlation)[0])
    if variance.min() < 0 or smallest < -SINGULAR:
        fault = f"the covariance is not positive definite. {if_negative}"
    elif not variance.all():
        fault = f"element {np.argmin(variance)} of the data vector never varies. Drop that bin"
    elif smallest < SINGULAR:
        fault = redundancy(smallest)
    else:
        if smallest < DOUBTFUL:
            warn(f"the precision matrix is doubtful: {redundancy(smallest)}")
        result = np.linalg.inv(correlation) / np.sqrt(np.outer(variance, variance))
        return np.asarray((result + result.T) / 2)
    warn(f"there is no precision matrix: {fault}")
    return None
