"""The Ω integrals (Eq. 5.11 and Eq. 5.13), from which the theory covariance of any bins follows.

Here Ω is a matrix between the functions of a `Basis`. It differs from the paper's Ω in leaving out
the window W, which is part of the bin kernels instead. So one Ω can be used for several R0.

The weighted density of a tracer has the covariance m m ξ + s δ_D between two points. Here m is the
mean weighted density over Σw, s is the density of squared weights over (Σw)², and δ_D is Dirac's
delta. The covariance of two pair counts is a product of two such factors. Multiplying it out gives
terms with four, three and two distinct points (Eq. 5.4). The randoms add a shot noise s of their
own, which the paper leaves out.

A cycle is one way to link two pairs of points, ij and kl: i is linked to k, and j to l. Each link
is either a factor ξ or a shared point. A cycle is named by the tracers of i, j, k and l.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from pairspec.base import Floats, InputError
from pairspec.catalog import Box, CatalogSummary
from pairspec.covariance.basis import Basis
from pairspec.covariance.random_noise import RandomNoise
from pairspec.covariance.survey import Cycle, Survey, pair_of
from pairspec.covariance.xi_model import XiModel
from pairspec.plan.method import Method

GROUPS = 8  # the sampling is done in independent groups, whose scatter gives its noise


class CycleTerms(NamedTuple):
    """The four- and three-point integrals of one cycle (Eq. 5.13), without the factors 2 and 4.

    Each has the shape [group, basis function of ij, basis function of kl]. `assemble` multiplies
    the three-point integrals by the shot noise Σw² / (Σw)² of the shared point.

    Attributes:
        four: The integral in which both links are factors of ξ.
        i_is_k: The integral in which i and k are the same point.
        l_is_j: The integral in which l and j are the same point.
    """

    four: Floats
    i_is_k: Floats
    l_is_j: Floats


@dataclass(frozen=True, eq=False)
class OmegaTerms:
    """The terms of one block of Ω, or of the covariance that follows from Ω.

    The total is four + α three + α² two + (three_randoms + α two_dr + two_rr). The first three
    terms are those of Eq. 5.5, and the last three are the noise of the randoms; see
    `TheoryCovariance`. Each term is a matrix. `four` and `three` have one more axis in front, for
    the independent groups of the sampling.
    """

    four: Floats
    three: Floats
    two: Floats
    three_randoms: Floats
    two_dr: Floats
    two_rr: Floats


@dataclass(frozen=True, eq=False)
class Omega:
    """The Ω integrals of a survey or a periodic box (Eq. 5.11 and Eq. 5.13).

    Parts that were sampled with different random numbers can be joined with `+`. The result is
    their mean, weighted by their numbers of centres.

    Attributes:
        basis: The basis functions, between which each term is a matrix.
        blocks: The terms between two pairs of tracers, under names such as "11x12". The block
            "12x11" is its transpose, and is not stored.
        xi: The correlation function that was used for each pair of tracers.
        catalogs: The summary of each tracer's data.
        power_weight: ∫ n² w² dV, the weight of this region when regions are combined.
        centres: The number of points j that were drawn for each cycle. It is 0 in a periodic box.
        streams: The random numbers of each part, as "seed/part".
        mesh: True if the noise of the randoms was computed for DR from a mesh, and otherwise None.
        box: The sides of a periodic box, or None for a survey.
        shot_noise: 1/n = V Σw² / (Σw)² of the first tracer in a box. A bispectrum needs it.
        los: The line of sight. Files of formats 1 to 3 lack it and the two fields below.
        graded: True if the noise of the randoms was computed for graded randoms, and else None.
        randoms: The summary of each tracer's randoms. It is empty in a box.
    """

    basis: Basis
    blocks: dict[str, OmegaTerms]
    xi: dict[str, XiModel]
    catalogs: dict[str, CatalogSummary]
    power_weight: float
    centres: int
    streams: tuple[str, ...]
    mesh: bool | None = None
    box: Box | None = None
    shot_noise: float | None = None
    los: str | None = None
    graded: bool | None = None
    randoms: dict[str, CatalogSummary] | None = None

    def catalogs_of(self, pair: str) -> dict[str, CatalogSummary] | None:
        """Returns the summaries of a pair of tracers by role, or None if they were not stored."""
        if self.randoms is None:
            return None
        ends = dict(zip(("", "2"), dict.fromkeys(pair), strict=False))
        kinds = {"data": self.catalogs, "randoms": self.randoms}
        return {kind + x: own[y] for kind, own in kinds.items() if own for x, y in ends.items()}

    def __add__(self, other: "Omega") -> "Omega":
        if self.catalogs != other.catalogs or self.blocks.keys() != other.blocks.keys():
            raise InputError("parts of Ω for different catalogues cannot be added")
        if set(self.streams) & set(other.streams):
            raise InputError("parts of Ω with the same random numbers cannot be added")
        share = other.centres / max(self.centres + other.centres, 1)
        total = _weighted_sum([self, other], [1 - share, share])
        return replace(total, streams=self.streams + other.streams)


def combine_omegas(regions: Sequence[Omega]) -> Omega:
    """Returns the Ω of a survey that consists of several independent regions.

    The survey's result is a weighted mean over its regions, so each Ω is multiplied by the square
    of its region's share of the `power_weight`.
    """
    if len(regions) == 1:
        return regions[0]

    def joined(parts: Sequence[Any]) -> dict[str, CatalogSummary]:
        sums = {x: [region.catalogs[x].total_weight for region in regions] for x in parts[0]}
        return {x: CatalogSummary.of_regions([y[x] for y in parts], sums[x]) for x in sums}

    weights = np.array([region.power_weight for region in regions])
    total = _weighted_sum(regions, ((weights / weights.sum()) ** 2).tolist())
    total = replace(total, catalogs=joined([region.catalogs for region in regions]))
    randoms = [region.randoms for region in regions]
    known = joined(randoms) if all(randoms) else None
    return replace(total, power_weight=float(weights.sum()), randoms=known)


def _weighted_sum(parts: Sequence[Omega], weights: Sequence[float]) -> Omega:
    """Returns the first part, with its terms replaced by weighted sums over all the parts."""

    def term(block: str, name: str) -> Any:
        return sum(w * getattr(x.blocks[block], name) for x, w in zip(parts, weights, strict=True))

    names = [field.name for field in fields(OmegaTerms)]
    blocks = {x: OmegaTerms(*(term(x, name) for name in names)) for x in parts[0].blocks}
    return replace(parts[0], blocks=blocks, centres=sum(part.centres for part in parts))


def assemble(
    survey: Survey,
    basis: Basis,
    pair_terms: Mapping[str, tuple[Floats, Floats]],
    cycles: Mapping[Cycle, CycleTerms],
    centres: int,
    stream: str,
) -> Omega:
    """Adds the integrals of all cycles up to Ω (Eq. 5.11 and Eq. 5.13).

    This applies the shot noise of each shared point and the paper's factors of 2 and 4. It also
    adds the terms for the noise of the randoms.

    Args:
        survey: Everything that Ω depends on.
        basis: The basis functions of the integrals.
        pair_terms: The two-point integrals of each pair of tracers, with and without the factor 1 +
            ξ, as `two_point` returns them.
        cycles: The three- and four-point integrals of each cycle.
        centres: The number of points j that were drawn for each cycle.
        stream: The name of the random numbers that were used.
    """
    zero, tracers = np.zeros((len(basis), len(basis))), survey.tracers
    noises = {pair: RandomNoise(counts, basis) for pair, counts in survey.counts.items()}
    sums: dict[str, list[Any]] = {}
    for name, cycle, copies in survey.cycles():
        s, t, u, v = cycle
        terms = cycles[cycle]
        shared = [(tracers[s], terms.i_is_k)] * (s == u) + [(tracers[t], terms.l_is_j)] * (t == v)
        three = sum((x.shot_noise * term for x, term in shared), 0 * terms.four)
        randoms = sum((x.shot_noise * x.noise_ratio * term.mean(0) for x, term in shared), zero)
        two = [zero] * 3
        if len(shared) == 2:
            shot_noise = tracers[s].shot_noise * tracers[t].shot_noise
            clustered, plain = (x * shot_noise for x in pair_terms[s + t])
            first, second = tracers[s].noise_ratio, tracers[t].noise_ratio
            two = [clustered, (first + second) * plain, first * second * plain]
        parts = [terms.four, three, two[0], zero, zero, zero]
        if ours := noises.get(s + t):
            theirs = noises[pair_of(u, v)]
            parts[3:] = ours.of_dr(randoms, theirs), ours.of_dr(two[1], theirs), ours.of_rr(two[2])
        so_far = sums.get(name, [0] * len(parts))
        sums[name] = [old + copies * new for old, new in zip(so_far, parts, strict=True)]

    blocks = {}
    for name, parts in sums.items():
        if name[:2] == name[3:]:
            parts = [(part + np.swapaxes(part, -1, -2)) / 2 for part in parts]
        sampled: list[Any] = [part.astype(np.float32) if centres else part for part in parts[:2]]
        blocks[name] = OmegaTerms(*sampled, *parts[2:])
    catalogs = {name: tracer.data for name, tracer in tracers.items()}
    pair = min(survey.corrections)
    weight = catalogs[pair[0]].total_weight ** 2 * survey.corrections[pair].multipoles(0)[0, 0]
    mesh = any(counts.mesh for counts in survey.counts.values()) or None
    omega = Omega(basis, blocks, dict(survey.xi), catalogs, float(weight), centres, (stream,), mesh)
    own = {x[0]: counts.catalogs["randoms"] for x, counts in survey.counts.items() if x != "12"}
    graded = any(Method.of(counts).dr == "graded" for counts in survey.counts.values()) or None
    inverse_n = tracers[pair[0]].shot_noise * math.prod(survey.box) if survey.box else None
    omega = replace(omega, box=survey.box, shot_noise=inverse_n)
    return replace(omega, los=survey.los, graded=graded, randoms=own)
