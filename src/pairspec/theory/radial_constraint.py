"""The radial integral constraint (de Mattia & Ruhlmann-Kleider 2019).

Randoms that have the data's distances take from δ its mean over the sky at each distance. Two
points at the distances d₁ and d₂, whose directions are a chord c apart, then gain the correlation

    ∫ [⟨h(c)⟩ ⟨h(c')⟩ − 2 ⟨h(c) h(c')⟩] ξ(d₁, d₂, c') dc'

times their share of the pairs in distance. h(c) is the share of the footprint at the chord c from
one direction, and ⟨⟩ is the mean over the footprint. The bracket has only a few large eigenvalues.
So the estimator and the model are each integrated against those few eigenvectors.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pairspec.base import Floats, InputError
from pairspec.bessels import by_recurrence
from pairspec.bins import MAX_ELL
from pairspec.catalog.selection import Selection
from pairspec.counting.far_pairs import fading
from pairspec.estimators import PowerSpectrum
from pairspec.estimators.far_correction import MU, FarCorrection, projected
from pairspec.estimators.layers import Layer
from pairspec.quadrature import legendres
from pairspec.theory.window_matrix import XI_REACH, WindowMatrix

_LAST_K = 0.6  # h/Mpc; the effect falls as 1 / k², and is faded out towards this k
_MOST_RADII = 1200  # a very large survey gets a lower last k, where its effect is as small
_DEPTHS = 8  # the number of mean distances for each d₂ − d₁
_EIGENVECTORS = 10
_FURTHER_ELLS = 6  # Φ mixes each ℓ of the pairs with so many higher ones


class _Sky(NamedTuple):
    """Functions of the chord, per steradian: ⟨h⟩, and then the eigenvectors, as [function, chord].

    The chords are whole multiples of `step`, and `signs` are those of the eigenvalues.
    """

    step: float
    functions: Floats
    signs: Floats

    @classmethod
    def of(cls, randoms: Selection, constrained: int) -> "_Sky":
        """Measures h among the patches. One or both ends of a pair are `constrained`."""
        from scipy.spatial.distance import cdist  # slow to import

        assert randoms.patches is not None
        assert randoms.side
        directions, shares = randoms.patches[:, :3], randoms.patches[:, 3]
        chords = cdist(directions, directions)
        step = 2 / np.ceil(2 / max(1.5 * randoms.side, chords.max() / 100))  # 2 is then a node
        below, above = np.divmod(chords / step, 1)
        size = int(below.max()) + 3
        places = (below.astype(np.intp) + size * np.c_[: len(shares)]).ravel()
        sums = sum(
            np.bincount(places + shift, (x * shares).ravel(), size * len(shares))
            for shift, x in enumerate((1 - above, above))
        )
        # Each node stands for a ring with a triangular profile. The sphere ends at a chord of 2.
        rings = 2 * np.pi * step**2 * np.maximum(np.arange(size), 1 / 6)
        rings[np.isclose(step * np.arange(size), 2)] /= 2
        h = np.reshape(sums, (-1, size)) / rings
        mean, squares = shares @ h, h.T * shares @ h
        values, vectors = np.linalg.eigh(
            (constrained - 1) * np.outer(mean, mean) - constrained * squares
        )
        largest = np.argsort(-np.abs(values))[:_EIGENVECTORS]
        scaled = (vectors * np.sqrt(np.abs(values))).T[largest]
        return cls(step, np.vstack([mean, scaled]), np.sign(values[largest]))

    def in_shells(self, r: Floats, gaps: Floats, products: Floats) -> Floats:
        """Returns each function's integral over the shell of each `r`, as [gap, function, r].

        A pair has r² = gap² + d₁ d₂ c², where `gaps` are d₂ − d₁ and `products` are d₁ d₂.
        """
        squares = (r**2 - gaps[:, None] ** 2) / products[:, None]
        chords, nodes = np.sqrt(squares.clip(min=0)), self.step * np.arange(self.functions.shape[1])
        areas = 2 * np.pi * r * (r[1] - r[0]) / products[:, None] * ((squares > 0) & (chords < 2))
        return np.stack([np.interp(chords, nodes, x) * areas for x in self.functions], axis=1)


def constrained_ends(result: PowerSpectrum, forced: bool | None) -> int:
    """Returns how many ends of a pair have the constraint: 0, 1 or 2. It may be `forced`."""
    catalogs = result.catalogs
    ends = [
        (catalogs[f"data{x}"], catalogs.get(f"randoms{x}")) for x in ("", "2" * result.method.cross)
    ]
    if forced and result.method.box:
        raise InputError("a periodic box has no radial constraint")
    if forced and not all(x.selections and y and y.selections for x, y in ends):
        raise InputError("this result is too old for the radial constraint: measure it again")
    if forced is not None:
        return 2 * forced
    return sum(bool(randoms and randoms.has_distances_of(data)) for data, randoms in ends)


def with_radial_constraint(
    window: WindowMatrix, result: PowerSpectrum, layers: Sequence[Layer], ends: int
) -> WindowMatrix:
    """Returns the matrix with the constraint, and with the `offset` that its shot noise causes.

    The `layers` are those of the result, and `ends` comes from `constrained_ends`.
    """
    second = "2" * result.method.cross
    summaries = [result.catalogs[x + y] for x in ("data", "randoms") for y in ("", second)]
    regions = list(zip(*((x.selections or {}).values() for x in summaries), strict=True))
    diameter = max(_diameter(randoms) for _, _, randoms, _ in regions)
    extent = min(max(XI_REACH, *(x.radius for x in layers)), diameter)
    step = max(1 / min(_LAST_K, result.bins.max() + 0.2), extent / _MOST_RADII)
    estimator = _OnShells(result, layers, np.arange(step / 2, extent + step, step))
    r = estimator.r[estimator.r < XI_REACH]
    ells = [ell for ell in window.theory_ells if ell % 2 == 0 and ell <= MAX_ELL]

    mixing, offset = np.zeros((len(ells), len(r), result.vector.size)), np.zeros(result.vector.size)
    joint = summaries[0].total_weight * summaries[1].total_weight
    for data, data2, *randoms in regions:
        sky, share = _Sky.of(randoms[0], ends), data.weights.sum() * data2.weights.sum() / joint
        of_xi, of_rr = _of_region(sky, randoms, estimator, ells, len(r))
        mixing += share * of_xi
        # The shot noise is lost from the pairs that have one distance. And the norm of DD lacks
        # each point's pair with itself, which adds as much of RR.
        offset += (data.squares.sum() * of_rr - _same_distance(data, sky, estimator)) / joint

    blocks, k = window.blocks.copy(), window.k[window.k < 2 / step]
    flat = max(0.65 * k[-1], (k[-1] + min(result.bins.max(), 1 / step)) / 2)
    modes = k**2 * np.gradient(k) / (2 * np.pi**2) * fading(k, flat, k[-1])
    mixing *= fading(r, XI_REACH / 2, XI_REACH)[:, None]
    for ell, values, bessels in zip(ells, mixing, by_recurrence(ells, np.outer(r, k)), strict=True):
        columns = (values.T @ bessels * modes).reshape(*blocks.shape[:2], -1)
        blocks[:, :, window.theory_ells.index(ell), : len(k)] += columns
    matrix = blocks.reshape(window.matrix.shape)
    return replace(window, matrix=matrix, offset=None if second else offset)


class _OnShells:
    """A result's estimator, as a linear function of normalised pairs in thin shells at these `r`.

    Attributes:
        step: The width of a shell, in Mpc/h.
        radius: The estimator uses no pair beyond this separation.
    """

    def __init__(self, result: PowerSpectrum, layers: Sequence[Layer], r: Floats) -> None:
        self.r, self.step, self.radius = r, float(r[1] - r[0]), max(x.radius for x in layers)
        ells, self._at_first = result.ells, result.method.los == "firstpoint"
        stride = 1 if any(ell % 2 for ell in ells) else 2
        self._orders = orders = list(range(0, max(ells) + _FURTHER_ELLS + 1, stride))
        # This is what a pair adds to each bin, for each L_L(μ) of its direction.
        weights = np.zeros(
            (len(orders), np.count_nonzero(r < self.radius), *result.multipoles.shape)
        )
        for layer in layers:
            within, correction = r[r < layer.radius], layer.correction
            assert correction
            if isinstance(correction, FarCorrection):
                divided = correction.between(within, ells, orders)
            else:
                inverse = 1 / correction.pair_density(within, MU)
                divided = projected(inverse, legendres(MU, orders), ells)
            kernels = np.array([layer.kernels(ell, within) for ell in ells]) * layer.window(within)
            factors = divided * (2 * np.array(orders) + 1)
            weights[:, : len(within)] += np.einsum("rlL,lbr->Lrlb", factors, kernels)
        weights *= fading(result.centres, 0.8 / self.step, 1.2 / self.step)
        self._weights = weights.reshape(*weights.shape[:2], -1)

    def __call__(self, shells: Floats, cosines: Floats, shares: Floats) -> Floats:
        """Returns the estimate of each of the `shells` [gap, function, r], as [gap, function, row].

        `cosines` come from `_cosines`, and `shares` are as those of `_depths`.
        """
        size = self._weights.shape[1]
        near, middle, far = cosines[..., :size]
        sights = zip(shares, (near, far) if self._at_first else (middle, -middle), strict=True)
        angular = np.sum([x[:, None] * _legendres(mu, self._orders) for x, mu in sights], axis=0)
        each = zip(angular, self._weights, strict=True)
        total = sum((shells[..., :size] * x[:, None]).reshape(-1, size) @ y for x, y in each)
        return np.reshape(total, (*shells.shape[:2], -1))


def _of_region(
    sky: _Sky, randoms: Sequence[Selection], estimator: _OnShells, ells: list[int], radii: int
) -> tuple[Floats, Floats]:
    """Returns what ξ_ℓ at the first `radii` adds, as [ℓ, r, row], and the estimate of RR itself."""
    depth = np.ptp(np.concatenate([x.edges for x in randoms]))
    gaps, of_xi, of_rr = np.arange(0, min(estimator.radius, depth), 2 * estimator.step), [], []
    for distances, shares in _depths(randoms[0], randoms[1], gaps, estimator.step):
        shells = sky.in_shells(estimator.r, gaps, (distances**2 - gaps**2 / 4).clip(min=1e-6))
        found = estimator(shells, cosines := _cosines(estimator.r, gaps, distances), shares)
        signed = (found[:, 1:] * sky.signs[:, None]).reshape(-1, found.shape[2])
        model = (
            shells[:, 1:, :radii] * x[:, None] for x in _legendres(cosines[1, :, :radii], ells)
        )
        of_xi.append([x.reshape(-1, radii).T @ signed for x in model])
        of_rr.append(found[:, 0].sum(axis=0))
    return np.sum(of_xi, axis=0), np.sum(of_rr, axis=0)


def _same_distance(data: Selection, sky: _Sky, estimator: _OnShells) -> Floats:
    """Returns the estimate for Σw² pairs whose two points have the same distance."""
    distances, r = np.sqrt(data.edges[1:] * data.edges[:-1]), estimator.r
    shells = sky.in_shells(r, gaps := 0 * distances, distances**2)[:, :1]
    shares = np.tile(data.squares / 2, (2, 1))
    return np.asarray(estimator(shells, _cosines(r, gaps, distances), shares).sum(axis=(0, 1)))


def _diameter(randoms: Selection) -> float:
    """Returns a separation that no pair of the region exceeds."""
    assert randoms.patches is not None
    chord = np.linalg.norm(np.ptp(randoms.patches[:, :3], axis=0)) + 4 * (randoms.side or 0)
    return float(np.hypot(np.ptp(randoms.edges), min(float(chord), 2) * randoms.edges[-1]))


def _depths(
    first: Selection, second: Selection, gaps: Floats, step: float
) -> Iterator[tuple[Floats, Floats]]:
    """Yields mean distances [gap], and the shares of the pairs there, as [direction, gap].

    In the first direction the second point is the further one. The effect of a pair falls as the
    fourth power of its distance, and the means follow that.
    """
    edges = np.arange(
        min(first.edges[0], second.edges[0]), max(first.edges[-1], second.edges[-1]) + step, step
    )
    middles = (edges[1:] + edges[:-1]) / 2
    (a, b), (c, d) = (
        [np.diff(x.share_within(edges + sign * gaps[:, None] / 2)) for sign in (-1, 1)]
        for x in (first, second)
    )
    shares = np.array([a * d, b * c]) * np.where(gaps > 0, 2, 1)[:, None]  # a gap spans two steps
    sizes = np.abs(shares).sum(axis=0)
    below = np.cumsum(sizes / middles**2, axis=1)
    groups = np.ceil(_DEPTHS * below / below[:, -1:].clip(min=1e-300)).clip(1, _DEPTHS)
    for group in range(1, _DEPTHS + 1):
        own = sizes * (groups == group) + 1e-100
        distances = (own.sum(axis=1) / (own @ middles**-4)) ** 0.25
        yield distances, (shares * (groups == group)).sum(axis=2)


def _cosines(r: Floats, gaps: Floats, distances: Floats) -> Floats:
    """Returns μ at the nearer point, at the mid-point and at the further point, as [3, gap, r]."""
    gap, mean = gaps[:, None], distances[:, None]
    ends = [
        (sign * 2 * gap * mean - r**2) / (2 * r * (mean - sign * gap / 2).clip(min=1e-3))
        for sign in (1, -1)
    ]
    middle = gap * mean / (r * np.sqrt((mean**2 + (gap**2 - r**2) / 4).clip(min=1e-6)))
    return np.array([ends[0], middle, ends[1]], np.float64).clip(-1, 1)


def _legendres(mu: Floats, ells: Sequence[int]) -> Floats:
    return legendres(mu.ravel(), ells).reshape(len(ells), *mu.shape)
