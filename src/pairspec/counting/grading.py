"""Graded randoms: all the subsets at small separations, and fewer at large ones.

Most pairs lie far apart, where the kernels are small. So the subsets are grouped into tiers, each
counted only to its own reach and faded out before it. DR and RR are blended alike, cell by cell,
so that the randoms' noise cancels between them as it does without grading.

With a mesh there is no DR to count, and RR alone is thinned by tiers of its own.
"""

import itertools
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from pairspec.base import Floats
from pairspec.counting.layout import Layout
from pairspec.counting.moment_table import MomentTable

# The share of the subsets in this tier and those before it, and its reach over the table's radius.
# DR then has a third of its pairs.
_TIERS = {0.02: 1.0, 0.06: 0.88, 0.14: 0.84, 0.28: 0.78, 0.48: 0.70, 0.72: 0.62, 1.0: 0.55}
_FADE = 0.08

# The same for a thinned RR. Its outer share of the subsets reaches all the way, and so sets the
# noise of the outer ξ bins. A spectrum's window hides that noise. RR has a quarter of its pairs for
# a spectrum, and under half for ξ.
_THINNED_TIERS = {0.3: 0.72, 0.6: 0.55, 1.0: 0.38}
OUTER_SHARE_FOR_POWER, OUTER_SHARE_FOR_XI = 0.1, 0.4
_SHARP = 1e-9  # the mesh cancels the noise at a step, so these tiers need no fading


@dataclass(frozen=True)
class Tier:
    subsets: range
    reach: float
    fading: float  # the width over which it fades out

    def layout(self, whole: Layout) -> Layout:
        """The cells that it reaches."""
        cells = np.searchsorted(whole.edges, self.reach * whole.radius)
        return replace(whole, edges=whole.edges[: cells + 1])

    def fade(self, x: Floats) -> Floats:
        """Its weight at each separation over the radius. The first tier never fades."""
        left = np.clip((self.reach - x) / self.fading, self.reach == 1, 1)
        return np.asarray(left**2 * (3 - 2 * left))


def tiers_of(subsets: int, outer_share: float | None = None) -> list[Tier]:
    """Those of graded randoms, or with an `outer_share` those of a thinned RR."""
    reaches, fading = _TIERS, _FADE
    if outer_share:
        inner = {share: reach for share, reach in _THINNED_TIERS.items() if share > outer_share}
        reaches, fading = {outer_share: 1.0} | inner, _SHARP
    ends = [0, *(max(1, round(share * subsets)) for share in reaches)]
    spans = itertools.starmap(range, itertools.pairwise(ends))
    return [Tier(*each, fading) for each in zip(spans, reaches.values(), strict=True) if each[0]]


def blend(tiers: Sequence[Tier], tables: Sequence[MomentTable]) -> MomentTable:
    """In each cell, the faded counts over the faded norms. Later tables may have fewer cells."""
    layout, cells = tables[0].layout, len(tables[0].moments)
    x = (layout.edges[1:] + layout.edges[:-1]) / 2 / layout.radius
    fades, norms = np.array([tier.fade(x) for tier in tiers]), np.array([t.norm for t in tables])
    weights = fades * norms.sum() / (norms @ fades)

    def weighted(table: MomentTable, weight: Floats) -> MomentTable:
        moments = np.pad(table.moments, [(0, cells - len(table.moments)), (0, 0), (0, 0)])
        return replace(table, layout=layout, moments=moments * weight[:, None, None])

    return reduce(operator.add, map(weighted, tables, weights))


def noise_factor(tiers: Sequence[Tier], x: Floats) -> Floats:
    """How tiers multiply the covariance of two pairs, at x and x', that share a random."""
    fades, shares = np.array([tier.fade(x) for tier in tiers]), _shares(tiers)
    weights = fades / (shares @ fades)
    return np.asarray((weights.T * shares) @ weights)


def share_at(tiers: Sequence[Tier], x: Floats) -> Floats:
    """Of the subsets, that is counted at each separation over the radius."""
    return np.asarray(_shares(tiers) @ np.array([tier.fade(x) for tier in tiers]))


def share_counted(tiers: Sequence[Tier]) -> float:
    """Of the pairs, in a survey much larger than the radius."""
    return float(_shares(tiers) @ [tier.reach**3 for tier in tiers])


def _shares(tiers: Sequence[Tier]) -> Floats:
    return np.array([len(tier.subsets) / tiers[-1].subsets.stop for tier in tiers])
