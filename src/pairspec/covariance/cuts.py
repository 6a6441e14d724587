"""Cuts a survey or a periodic box into jackknife regions."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from pairspec.base import Floats, InputError, log, warn, whole
from pairspec.catalog import Box, Catalog
from pairspec.plan.inputs import of_pair

MOST_REGIONS = 1000
_GUIDE_RANDOMS = 1_000_000  # at most this many randoms decide where the sky is cut
_FEWEST_POINTS = 10  # of each catalogue, in an average jackknife region
_MOST_EXCESS = 0.1  # warn if unequal jackknife regions add more than this share to a variance

Labels: TypeAlias = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Cut:
    """The catalogues of a box, or of one region of a survey, with their jackknife regions.

    Attributes:
        catalogs: The catalogues, by role.
        labels: For each role, the jackknife region of each point. They count from 0 in each cut.
        number: The number of jackknife regions.
    """

    catalogs: Mapping[str, Catalog]
    labels: Mapping[str, Labels]
    number: int

    def of_pair(self, pair: str) -> "Cut":
        """Keeps the tracers of a `pair`: "11", "12" or "22". A single tracer becomes the first."""
        return Cut(of_pair(pair, self.catalogs), of_pair(pair, self.labels), self.number)

    def shares(self, role: str) -> Floats:
        """Returns the share of a catalogue's total weight that lies in each jackknife region."""
        weights = self.catalogs[role].weights
        return np.asarray(np.bincount(self.labels[role], weights, self.number) / weights.sum())


def cut_up(
    regions: Mapping[str, Mapping[str, Catalog]], box: Box | None, number: int
) -> tuple[dict[str, Cut], Floats]:
    """Makes `number` jackknife regions in all. Returns each region's cut, and their weights.

    `regions` has the catalogues of each region of a survey, by role. A box is a single region. The
    first tracer decides the cuts, and any other catalogue is cut in the same places.
    """
    tracer = "" if "data" in next(iter(regions.values())) else "2"
    totals = np.array([abs(each["data" + tracer].weights.sum()) for each in regions.values()])
    numbers = _shared_out(whole(number, "the jackknife's regions", 3), totals)
    cuts, weights = {}, []
    for (name, catalogs), own, total in zip(regions.items(), numbers, totals, strict=True):
        most = min(MOST_REGIONS, *(len(x) // _FEWEST_POINTS for x in catalogs.values()))
        if own > most:
            whose = f"the catalogues of {name}" if len(regions) > 1 else "these catalogues"
            raise InputError(f"{whose} make at most {most} jackknife regions, not {own}")
        if box:
            log.info("the jackknife cuts the box into %d × %d × %d", *cuboids_of(box, own))
            labels = [_cuboid_labels(x, box, own) for x in catalogs.values()]
        else:
            labels = regions_of(list(catalogs.values()), catalogs["randoms" + tracer], own)
        cuts[name] = cut = Cut(catalogs, dict(zip(catalogs, labels, strict=True)), own)
        _check_spread(cut)
        shares = np.full(own, 1 / own) if box else cut.shares("randoms" + tracer)
        weights.append(shares * (total / totals.sum()))
    return cuts, np.concatenate(weights)


def _shared_out(number: int, totals: Floats) -> list[int]:
    """Shares the jackknife regions among regions that have these total weights of data.

    Each region gets at least two, so that some of it is left in every realisation.
    """
    if number > MOST_REGIONS:
        raise InputError(f"a jackknife has at most {MOST_REGIONS} jackknife regions, not {number}")
    numbers = np.full(len(totals), 2)
    if number < numbers.sum():
        raise InputError(
            f"{len(totals)} regions of a survey need at least {numbers.sum()} jackknife regions, "
            f"not {number}"
        )
    for _ in range(number - numbers.sum()):
        numbers[np.argmax(totals / (numbers + 0.5))] += 1
    return [int(x) for x in numbers]


def _check_spread(cut: Cut) -> None:
    """Checks that no catalogue is crowded into a few of the jackknife regions."""
    for role, labels in cut.labels.items():
        if len(labels) - np.bincount(labels).max() < 2:
            raise InputError(
                f"{cut.catalogs[role].name} lies within one jackknife region, so no pairs are left "
                "without that region: check that all catalogues cover the same volume"
            )
    if {"randoms", "randoms2"} <= cut.catalogs.keys():
        # A jackknife region with the share f of a tracer adds f / (1 − f) to its variance.
        shares = cut.shares("randoms2")
        excess = np.sum(shares / (1 - shares)) * (cut.number - 1) / cut.number - 1
        if excess > _MOST_EXCESS:
            warn(
                f"one jackknife region holds {shares.max():.0%} of the second tracer's randoms, so "
                f"that tracer's variance may be {excess:.0%} too large: make the tracer with the "
                "larger footprint the first, or use more jackknife regions"
            )


def cuboids_of(box: Box, number: int) -> tuple[int, int, int]:
    """Returns the number of equal cuboids along each axis, for `number` cuboids in all.

    Of all the ways to cut the box, this is the one whose cuts have the smallest area.
    """
    divisors = [x for x in range(1, number + 1) if number % x == 0]
    pairs = itertools.product(divisors, repeat=2)
    shapes = [(x, y, number // (x * y)) for x, y in pairs if number % (x * y) == 0]
    # Rounding must not decide between equal areas. The last of them has the fewest cuts along z.
    areas = [round(sum(np.divide(shape, box)) * min(box), 9) for shape in shapes]
    return max(shape for shape, area in zip(shapes, areas, strict=True) if area == min(areas))


def _cuboid_labels(catalog: Catalog, box: Box, number: int) -> Labels:
    """Returns the cuboid of each point. A point outside the box is wrapped into it."""
    shape = cuboids_of(box, number)
    indices = np.floor(catalog.positions / box * shape).astype(np.intp)
    return np.asarray(np.ravel_multi_index(tuple(indices.T), shape, mode="wrap"))


def regions_of(catalogs: Sequence[Catalog], randoms: Catalog, regions: int) -> list[Labels]:
    """Cuts the sky into compact jackknife regions that hold equal weights of randoms.

    Returns, for each catalogue, the number of the jackknife region of each point.
    """
    guide = randoms.take(np.random.default_rng(0).permutation(len(randoms))[:_GUIDE_RANDOMS])
    directions = [
        x.positions / np.linalg.norm(x.positions, axis=1, keepdims=True).clip(1e-300)
        for x in (guide, *catalogs)
    ]
    labels = [np.zeros(len(each), np.intp) for each in directions]

    def cut(rows: list[Labels], first: int, number: int) -> None:
        """Cuts these rows into `number` parts, labelled from `first`, by repeated bisection."""
        if number == 1:
            for label, some in zip(labels, rows, strict=True):
                label[some] = first
            return
        points, weights = directions[0][rows[0]], np.abs(guide.weights[rows[0]])
        axis = np.linalg.eigh(np.cov(points, rowvar=False))[1][:, -1]
        axis *= np.sign(axis[np.argmax(np.abs(axis))])  # LAPACK may return either sign
        rising = np.argsort(along := points @ axis)
        below = np.cumsum(weights[rising]) / weights.sum()
        half = number // 2
        place = np.interp(half / number, below, along[rising])
        sides = [each[some] @ axis <= place for each, some in zip(directions, rows, strict=True)]
        cut([x[y] for x, y in zip(rows, sides, strict=True)], first, half)
        cut([x[~y] for x, y in zip(rows, sides, strict=True)], first + half, number - half)

    cut([np.arange(len(each)) for each in directions], 0, regions)
    return labels[1:]
