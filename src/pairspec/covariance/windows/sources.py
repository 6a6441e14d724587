"""The sources of noise at the two ends of a pair, and the term of Eq. 5.5 that each two make."""

import itertools
from collections.abc import Iterator
from enum import Enum
from typing import NamedTuple

from pairspec.covariance.survey import pair_of
from pairspec.covariance.windows.functions import RegionWindows


class SourceKind(Enum):
    """What makes two points of the field D − R correlated."""

    CLUSTERING, GALAXIES, RANDOMS = range(3)  # the last two are shot noises


# The term of a `TheoryCovariance`, by the values of the two kinds.
TERMS = {
    (0, 0): "four",
    (0, 1): "three",
    (1, 1): "two",
    (0, 2): "three_randoms",
    (1, 2): "two_dr",
    (2, 2): "two_rr",
}


class Source(NamedTuple):
    """One kind of correlation between a `pair` of tracers."""

    kind: SourceKind
    pair: str

    @property
    def window(self) -> str:
        """The name of its window in `RegionWindows`."""
        return f"W{self.pair}" if self.kind is SourceKind.CLUSTERING else f"S{self.pair[0]}"

    def size(self, region: RegionWindows) -> float:
        """Returns its shot noise. The size of the clustering is in its spectrum, so that is 1."""
        noises = region.shot_noise[self.pair], region.random_noise[self.pair]
        return (1.0, *noises)[self.kind.value]


class Link(NamedTuple):
    """One way to correlate two pairs of points, ij and kl.

    Attributes:
        start: The source that links i to k.
        end: The source that links j to l.
        flipped: If true, i is linked to l instead, and j to k.
    """

    start: Source
    end: Source
    flipped: bool

    @property
    def term(self) -> str:
        low, high = sorted([self.start.kind.value, self.end.kind.value])
        return TERMS[low, high]

    @property
    def randoms(self) -> int:
        """The number of its ends that are randoms."""
        return sum(x.kind is SourceKind.RANDOMS for x in (self.start, self.end))


def links(ours: str, theirs: str, region: RegionWindows) -> Iterator[tuple[Link, float]]:
    """Yields each link between two pairs of tracers, with its factor.

    If a pair has one tracer at both ends, a flipped link equals another that is not flipped.
    """
    (i, j), has_twins = tuple(ours), len({*ours}) == 1 or len({*theirs}) == 1
    for flipped in (False, True)[: 2 - has_twins]:
        k, m = theirs[flipped], theirs[not flipped]
        for first, second in itertools.product(SourceKind, repeat=2):
            start, end = Source(first, pair_of(i, k)), Source(second, pair_of(j, m))
            if size := start.size(region) * end.size(region):
                yield Link(start, end, flipped), size * (1 + has_twins)
