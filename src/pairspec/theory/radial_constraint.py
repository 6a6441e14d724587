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
    radius, is_cross = max(x.radius for x in layers), result.method.cross
    roles = "data", "data" + "2" * is_cross, "randoms", "randoms" + "2" * is_cross
    regions = list(
        zip(*((result.catalogs[x].selections or {}).values() for x in roles), strict=True)
    )
    diameter = max(_diameter(randoms) for _, _, randoms, _ in regions)
    extent = min(max(radius, XI_REACH), diameter)
    step = max(1 / min(_LAST_K, result.bins.max() + 0.2), extent / _MOST_RADII)
    r = np.arange(step / 2, extent + step, step)
    last = max(result.ells)
    of_pairs = [
        x for x in range(last + _FURTHER_ELLS + 1) if x % 2 == 0 or any(x % 2 for x in result.ells)
    ]
    of_xi = [ell for ell in window.theory_ells if ell % 2 == 0 and ell <= MAX_ELL]
    estimator = _estimator(result.ells, layers, r[r < radius + step], of_pairs)
    estimator *= np.tile(fading(result.centres, 0.8 / step, 1.2 / step), len(result.ells))
    near = r[r < XI_REACH]

    mixing, offset = (
        np.zeros((len(of_xi), len(near), len(window.matrix))),
        np.zeros(len(window.matrix)),
    )
    joint = np.prod([result.catalogs[x].total_weight for x in roles[:2]])
    for data, data2, randoms, randoms2 in regions:
        sky, share = _Sky.of(randoms, ends), data.weights.sum() * data2.weights.sum() / joint
        gaps = np.arange(0, min(radius, np.ptp([*randoms.edges, *randoms2.edges])), 2 * step)
        for distances, shares in _depths(randoms, randoms2, gaps, step):
            shells = sky.in_shells(r, gaps, (distances**2 - gaps**2 / 4).clip(min=1e-6))
            first, middle, second = _cosines(r, gaps, distances)
            sights = (first, second) if result.method.los == "firstpoint" else (middle, -middle)
            angular = sum(
                x[:, None] * _legendres(mu, of_pairs) for x, mu in zip(shares, sights, strict=True)
            )
            measured = _measured(shells, share * angular, estimator)
            # The norm of DD lacks each point's pair with itself, which adds this much of RR.
            offset += data.squares.sum() / data.weights.sum() ** 2 * measured[:, 0].sum(axis=0)
            signed = (measured[:, 1:] * sky.signs[:, None]).reshape(-1, len(offset))
            for total, values in zip(
                mixing, _legendres(middle[:, : len(near)], of_xi), strict=True
            ):
                total += (shells[:, 1:, : len(near)] * values[:, None]).reshape(
                    -1, len(near)
                ).T @ signed
        offset -= _same_distance(data, sky, r, result.method.los, of_pairs, estimator) / joint

    matrix, k = window.blocks.copy(), window.k[window.k < 2 / step]
    flat = max(0.65 * k[-1], (k[-1] + min(result.bins.max(), 1 / step)) / 2)
    modes = k**2 * np.gradient(k) / (2 * np.pi**2) * fading(k, flat, k[-1])
    mixing *= fading(near, XI_REACH / 2, XI_REACH)[:, None]
    for ell, total, bessels in zip(
        of_xi, mixing, by_recurrence(of_xi, np.outer(near, k)), strict=True
    ):
        columns = (total.T @ bessels * modes).reshape(*matrix.shape[:2], -1)
        matrix[:, :, window.theory_ells.index(ell), : len(k)] += columns
    return replace(
        window, matrix=matrix.reshape(len(offset), -1), offset=None if is_cross else offset
    )


def _diameter(randoms: Selection) -> float:
    """Returns a separation that no pair of the region exceeds."""
    assert randoms.patches is not None
    chord = min(
        float(np.linalg.norm(np.ptp(randoms.patches[:, :3], axis=0))) + 4 * (randoms.side or 0), 2
    )
    return float(np.hypot(np.ptp(randoms.edges), chord * randoms.edges[-1]))


def _estimator(
    ells: tuple[int, ...], layers: Sequence[Layer], r: Floats, of_pairs: list[int]
) -> Floats:
    """Returns what a sum of L_L(μ) over normalised pairs adds to each bin, as [L, r, bin]."""
    total = np.zeros((len(of_pairs), len(r), len(ells), len(layers[0].bins)))
    for layer in layers:
        within, correction = r[r < layer.radius], layer.correction
        assert correction
        if isinstance(correction, FarCorrection):
            divided = correction.between(within, ells, of_pairs)
        else:
            divided = projected(
                1 / correction.pair_density(within, MU), legendres(MU, of_pairs), ells
            )
        kernels = np.array([layer.kernels(ell, within) for ell in ells]) * layer.window(within)
        total[:, : len(within)] += np.einsum(
            "rlL,lbr->Lrlb", divided * (2 * np.array(of_pairs) + 1), kernels
        )
    return total.reshape(len(of_pairs), len(r), -1)


def _measured(shells: Floats, angular: Floats, estimator: Floats) -> Floats:
    """Applies the estimator to `shells` [gap, function, r] times `angular` [L, gap, r]."""
    size = estimator.shape[1]
    each = zip(angular[..., :size], estimator, strict=True)
    total = sum((shells[..., :size] * x[:, None]).reshape(-1, size) @ y for x, y in each)
    return np.reshape(total, (*shells.shape[:2], -1))


def _same_distance(
    data: Selection, sky: _Sky, r: Floats, los: str, of_pairs: list[int], estimator: Floats
) -> Floats:
    """Returns the estimate for Σw² pairs whose two points have the same distance."""
    distances = np.sqrt(data.edges[1:] * data.edges[:-1])
    shells = sky.in_shells(r, 0 * distances, distances**2)[:, :1]
    mu = _cosines(r, 0 * distances, distances)[0 if los == "firstpoint" else 1]
    angular = data.squares[:, None] * _legendres(mu, of_pairs)
    return np.asarray(_measured(shells, angular, estimator).sum(axis=(0, 1)))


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
