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
    """One kind of correlation between a `pair` of tracers.

    Attributes:
        window: The name of its window in `RegionWindows`.
        size: Its shot noise. The size of the clustering is in its spectrum, so that is 1.
    """

    kind: SourceKind
    pair: str
    window: str
    size: float

    @classmethod
    def of(cls, kind: SourceKind, pair: str, region: RegionWindows) -> "Source":
        if kind is SourceKind.CLUSTERING:
            return cls(kind, pair, f"W{pair}", 1.0)
        noise = region.shot_noise if kind is SourceKind.GALAXIES else region.random_noise
        # The points that two tracers share are the larger part of the sparser one.
        return cls(kind, pair, "S" + max(pair, key=lambda x: noise[x + x]), noise[pair])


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
            start, end = (
                Source.of(first, pair_of(i, k), region),
                Source.of(second, pair_of(j, m), region),
            )
            if size := start.size * end.size:
                yield Link(start, end, flipped), size * (1 + has_twins)
