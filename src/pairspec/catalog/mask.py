"""A map of a survey's weighted density, which is small enough to be stored with a result.

The bispectrum's norm and window are integrals of products of three densities. So the randoms are
split into thirds, and each third has its own map. Their noise then does not bias a product.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from pairspec.base import Floats
from pairspec.catalog.density import in_bulk, polar, sample_rows
from pairspec.harmonics import Degrees, axial_couplings, harmonics, inverse_norm, sphere_rule

_MOST_POINTS = 2**22
_PER_PIXEL = 16  # randoms
_MOST_PIXELS = 2**22  # with the empty ones
_BLOCKS = 6, 12, 22, 44  # pixels along each side of a block of the sky with its own n(z); all even
_BLOCK_NOISE = 8  # over √N, this is three times the noise that the smallest blocks add to ∫ n³
_SPECKS = 64  # along each side of a pixel
_SHELLS = 8, 128  # the range of their number
_CENTRES, _BATCH = 2**14, 2**7  # of the triangles that are sampled, in all and at once


@dataclass(frozen=True, eq=False)
class Mask:
    """The density of one region, as a map of the sky times an n(z) for each block of that map.

    The map is in Lambert's equal-area projection. The density has an integral of 1, less the
    share of any stray points.

    Attributes:
        axes: Three unit vectors, one in each row. The last points at the middle of the map.
        corner: The lowest corner of the map, in radians.
        side: The side of a pixel, in radians.
        sky: The share of the weight in each pixel, as [third, row, column].
        distances: The edges of the shells, which are evenly spaced, in Mpc/h.
        radial: The share of a block's weight in each shell, as [third, row, column, shell].
    """

    axes: Floats
    corner: Floats
    side: float
    sky: Any
    distances: Floats
    radial: Any

    @classmethod
    def of(cls, positions: Floats, weights: Floats) -> "Mask":
        """Returns the mask of randoms at these (N, 3) positions."""
        rows, rng = sample_rows(len(weights), _MOST_POINTS), np.random.default_rng(0)
        (units, distances), weights = polar(positions[rows]), weights[rows]
        # The pixels are turned, so that no straight edge of a survey runs along their rows.
        axes = _frames(units.mean(axis=0)[None] + 1e-6)[0, [1, 2, 0]]
        places = _projected(axes @ units.T)
        is_kept = np.all([in_bulk(x) for x in (*places, distances)], axis=0)
        kept_share = np.float32(weights[is_kept].sum() / weights.sum())
        places, distances, weights = places[:, is_kept], distances[is_kept], weights[is_kept]
        corner, spans = places.min(axis=1), np.ptp(places, axis=1) + 1e-9
        places -= corner[:, None]
        side = _pixel_side(places, spans)
        shells = int(np.clip(len(weights) // 500, *_SHELLS))
        edges = np.linspace(distances.min(), distances.max() * (1 + 1e-9), shells + 1)
        shell = ((distances - edges[0]) / (edges[1] - edges[0])).astype(np.intp)
        # Randoms that repeat a direction are not independent, so each speck of sky is in one third.
        specks = (places / side * _SPECKS).astype(np.intp)
        thirds = rng.integers(3, size=(509, 509), dtype=np.int8)
        third, pixels = thirds[*specks % len(thirds)], specks // _SPECKS

        def shares(indices: Sequence[Any], shape: tuple[int, ...], over: tuple[int, ...]) -> Any:
            cells = np.ravel_multi_index(tuple(indices), shape)
            sums = np.bincount(cells, weights, math.prod(shape)).reshape(shape)
            totals = sums.sum(axis=over, keepdims=True)
            return (sums / np.where(totals != 0, totals, 1)).astype(np.float32)

        def with_blocks(block: int) -> Mask:
            blocks = pixels.max(axis=1) // block + 1
            sky = kept_share * shares([third, *pixels], (3, *blocks * block), (1, 2))
            radial = shares([third, *pixels // block, shell], (3, *blocks, shells), (3,))
            return cls(axes, corner, side, sky, edges, radial)

        # Large blocks have less noise. They fail where the depth changes fast, as in a cube.
        mask = with_blocks(_BLOCKS[0])
        finest, noise = mask._cubed(1), _BLOCK_NOISE / math.sqrt(len(weights))
        for coarser in map(with_blocks, _BLOCKS[1:]):
            if abs(coarser._cubed(1) - finest) > noise * finest:
                break
            mask = coarser
        return mask

    @property
    def cubed(self) -> float:
        """∫ n³ dV. Pixels on an edge lower it in proportion to their side, which is corrected."""
        return 2 * self._cubed(1) - self._cubed(2)

    @property
    def is_steep(self) -> bool:
        """True if the depth changes so fast across the sky that it needs small blocks."""
        return self._block < _BLOCKS[-1]

    @property
    def resolution(self) -> float:
        """The width of a pixel in the middle of the survey, in Mpc/h."""
        return self.side * float(self.distances.mean())

    def three_point(self, r: Floats, multipoles: Sequence[Degrees]) -> Floats:
        """Returns the multipoles of Q(r1, r2) = ∫ n(x) n(x + r1) n(x + r2) d³x, as [Q, r1, r2].

        The line of sight is that of x, and the first of the separations `r` must be 0. The centres
        x are sampled, with a noise of about 0.2% of Q(0, 0).
        """
        from scipy.spatial.transform import Rotation  # slow to import

        rng, ells = np.random.default_rng(0), {x for each in multipoles for x in each[:2]}
        nodes, shares = sphere_rule(2 * max(*ells, 3))
        moments: list[dict[int, list[Any]]] = [{ell: [] for ell in ells} for _ in range(2)]
        centres, signs = self._centres(rng)
        for batch in np.split(centres, _CENTRES // _BATCH):
            for third, own in enumerate(moments, 1):
                turned = Rotation.from_quat(rng.normal(size=4)).apply(nodes)
                steps = np.einsum("di,cij->jcd", turned, _frames(batch)).astype(np.float32)
                places = steps[:, :, None] * r.astype(np.float32)[:, None]
                places += batch.T.astype(np.float32)[..., None, None]
                densities = self._density(third, places)  # [centre, r, direction]
                for ell in ells:
                    own[ell].append(densities @ (harmonics(ell, turned) * shares).T)
        first, second = ({x: np.concatenate(y) for x, y in own.items()} for own in moments)
        # Q(0, 0) is known without sampling. Using it removes most of the noise at small r.
        known = signs * (first[0] * second[0])[:, 0, 0]
        offsets = known - known.mean()
        weights = 1 / _CENTRES + offsets * (self._cubed(1) - known.mean()) / (offsets @ offsets)

        def multipole(ours: int, theirs: int, sight: int) -> Floats:
            factors = axial_couplings((ours, theirs, sight))
            a, b = first[ours][..., : len(factors)], second[theirs][..., : len(factors)]
            return np.tensordot(
                a * np.outer(weights * signs, factors)[:, None], b, ((0, 2), (0, 2))
            )

        each = (multipole(*x) + multipole(x[1], x[0], x[2]).T for x in multipoles)
        found = np.array([inverse_norm(x) * y / 2 for x, y in zip(multipoles, each, strict=True)])
        found[:, 0, 0] = [self.cubed * (x == (0, 0, 0)) for x in multipoles]
        return found

    @property
    def _block(self) -> int:
        return int(self.sky.shape[1] // self.radial.shape[1])

    @property
    def _volumes(self) -> Floats:
        """The volume of each shell within one pixel."""
        return np.diff(self.distances**3) / 3 * self.side**2

    def _cubed(self, merged: int) -> float:
        """Returns ∫ n³ dV, if squares with this side in pixels are merged."""
        (rows, columns), squares = self.radial.shape[1:3], self._block // merged
        shape = 3, rows, squares, merged, columns, squares, merged
        sky = self.sky.astype(float).reshape(shape).sum(axis=(3, 6)).prod(axis=0).sum(axis=(1, 3))
        radial = self.radial.astype(float).prod(axis=0) @ self._volumes**-2
        return float(np.sum(sky * radial)) / merged**4

    def _density(self, third: int, positions: Any) -> Any:
        """Returns the density of one third at positions [axis, ...]."""
        turned = np.tensordot(self.axes.astype(np.float32), positions, 1)
        distances = np.sqrt(np.einsum("i...,i...->...", turned, turned)).clip(min=1e-9)
        edges, sky = self.distances.astype(np.float32), self.sky[third]
        corner = self.corner.astype(np.float32).reshape(2, *[1] * distances.ndim)
        rows, columns = (_projected(turned / distances) - corner) / np.float32(self.side)
        shells = (distances - edges[0]) / (edges[1] - edges[0])
        inside = (shells >= 0) & (shells < len(edges) - 1)
        inside &= (rows >= 0) & (rows < len(sky)) & (columns >= 0) & (columns < sky.shape[1])
        rows, columns, shells = (x[inside].astype(np.int32) for x in (rows, columns, shells))
        radial = self.radial[third, rows // self._block, columns // self._block, shells]
        densities = np.zeros(inside.shape)
        densities[inside] = sky[rows, columns] * radial / self._volumes[shells]
        return densities

    def _centres(self, rng: Generator) -> tuple[Floats, Floats]:
        """Draws points evenly from the first third. Returns them with weights, whose mean is 1."""
        sky, steps = self.sky[0].astype(float), np.arange(_CENTRES) + rng.random()
        below = np.cumsum(np.abs(sky))
        pixels = np.unravel_index(np.searchsorted(below, below[-1] * steps / _CENTRES), sky.shape)
        radial = self.radial[0, pixels[0] // self._block, pixels[1] // self._block].cumsum(axis=1)
        shells = np.sum(radial[:, :-1] < (steps * (5**0.5 - 1) / 2 % 1)[:, None], axis=1)
        cubes = self.distances**3
        distances = np.cbrt(cubes[shells] + np.diff(cubes)[shells] * rng.random(_CENTRES))
        places = self.corner[:, None] + self.side * (pixels + rng.random((2, _CENTRES)))
        squares = np.sum(places**2, axis=0).clip(max=4)
        units = np.vstack([places * np.sqrt(1 - squares / 4), 1 - squares / 2])
        order = rng.permutation(_CENTRES)  # a batch shares its directions, so it must be spread out
        return ((units * distances).T @ self.axes)[order], below[-1] * np.sign(sky[pixels])[order]


def _frames(vectors: Floats) -> Floats:
    """Returns three unit vectors at right angles, of which the first is along each vector."""
    along = polar(vectors)[0]
    across = polar(np.cross(along, [0.36, 0.48, 0.81]))[0]
    return np.stack([along, across, np.cross(along, across)], axis=1)


def _projected(units: Any) -> Any:
    """Returns Lambert's coordinates [2, ...] of unit vectors [axis, ...], about the last axis."""
    return units[:2] * np.sqrt(2 / (1 + units[2]).clip(min=1e-9))


def _pixel_side(places: Floats, spans: Floats) -> float:
    """Returns the side of pixels in which a point has about `_PER_PIXEL` neighbours."""
    side = math.sqrt(_PER_PIXEL * spans.prod() / places.shape[1]) + spans.max() / 4096
    rows, columns = (places / side).astype(np.intp)
    numbers = np.bincount(rows * (columns.max() + 1) + columns)
    side *= math.sqrt(_PER_PIXEL / max(numbers @ numbers / numbers.sum() - 1, 1))
    return max(side, math.sqrt(spans.prod() / _MOST_PIXELS), float(spans.max()) / 4096)
