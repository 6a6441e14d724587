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

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pairspec.base import Floats, InputError, warn
from pairspec.catalog import Box, Catalog, CatalogSummary
from pairspec.counting import Engine, Layout, PairCounts, Prepared, count
from pairspec.counting.tree import Tree
from pairspec.covariance.basis import Basis
from pairspec.covariance.random_noise import Counting, RandomNoise
from pairspec.covariance.xi import XiModel
from pairspec.estimators import SurveyCorrection, fit_correction
from pairspec.estimators.correction import uniform_correction
from pairspec.quadrature import angular_rule, degeneracy, even_legendre, radial_rule

_FEW_PAIRS = 20_000  # this many of the closest pairs are smoothed in the two-point term
GROUPS = 8  # the sampling is done in independent groups, whose scatter gives its noise

Cycle: TypeAlias = tuple[str, str, str, str]  # the tracers of the points i, j, k and l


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
class Tracer:
    """What Ω needs to know about one tracer.

    Attributes:
        data: The summary of its data catalogue.
        shot_noise: Σw² / (Σw)² of the data.
        randoms: The tree of its randoms, or None if it has none, as in a periodic box.
    """

    data: CatalogSummary
    shot_noise: float
    randoms: Tree | None = None

    @property
    def noise_ratio(self) -> float:
        """The shot noise of the randoms over that of the data: about the galaxies per random."""
        if self.randoms is None:
            return 0.0
        return self.randoms.squared_weight / self.randoms.total_weight**2 / self.shot_noise


@dataclass(frozen=True, eq=False)
class Survey:
    """Everything that Ω depends on.

    The tracers are named "1" and "2", and the pairs of tracers "11", "12" and "22".

    Attributes:
        tracers: Each tracer, by its name.
        xi: The correlation function of each pair of tracers.
        corrections: The survey correction of each pair of tracers.
        countings: How the randoms were counted, for each pair of tracers that has randoms.
        box: The sides of the periodic box in Mpc/h, or None for a survey.
    """

    tracers: Mapping[str, Tracer]
    xi: Mapping[str, XiModel]
    corrections: Mapping[str, SurveyCorrection]
    countings: Mapping[str, Counting]
    box: Box | None = None

    def cycles(self) -> Iterator[tuple[str, Cycle, int]]:
        """Yields the name of a block of Ω, a cycle in it, and how many times that cycle counts.

        Two pairs can be linked in two ways. If either pair has the same tracer at both ends, the
        two ways are equal, so one cycle is yielded and counts twice.
        """
        for ours, theirs in itertools.combinations_with_replacement(sorted(self.corrections), 2):
            s, t, u, v = list(ours + theirs)
            both = [(s, t, u, v), (s, t, v, u)]
            for cycle in both if s != t and u != v else both[:1]:
                yield f"{s}{t}x{u}{v}", cycle, 1 if s != t and u != v else 2


def survey_of(
    catalogs: Mapping[str, Prepared],
    counts: Mapping[str, PairCounts | None],
    models: Mapping[str, XiModel],
    layout: Layout,
) -> Survey:
    """Collects what Ω depends on, and fits the survey corrections.

    Args:
        catalogs: The catalogues, by role.
        counts: The counts of each pair of tracers. They need only RR if that pair has a ξ in
            `models`, and in a periodic box they may then be None.
        models: The ξ of each pair of tracers. A missing ξ is measured from the counts.
        layout: The layout of the counts, which gives the radius and the box.
    """
    tracers = {}
    for name in sorted(set("".join(counts))):
        data, randoms = (catalogs.get(x + "2" * (name == "2")) for x in ("data", "randoms"))
        assert data is not None
        shot_noise = data.tree.squared_weight / data.tree.total_weight**2
        tracers[name] = Tracer(data.summary, shot_noise, randoms.tree if randoms else None)
    xi, corrections = dict(models), {}
    for pair, counted in counts.items():
        if counted is None:
            volume = float(np.prod(layout.box or ()))
            corrections[pair] = uniform_correction("periodic", layout.radius, 1 / volume)
        else:
            corrections[pair] = fit_correction(counted, layout.radius, "spline")
            xi[pair] = xi.get(pair) or XiModel.measured(counted, corrections[pair], layout.radius)
    crossed = counts.get("12")
    noise = max(tracer.noise_ratio for tracer in tracers.values())
    if crossed and crossed.randoms and crossed.randoms.shared and noise > 0.05:
        warn(
            f"the tracers share their randoms, whose noise correlates their spectra by up to "
            f"{2 * noise:.1g}. The theory leaves that out: use separate randoms, or more randoms"
        )
    countings = {pair: Counting.of(x) for pair, x in counts.items() if x and x.randoms}
    return Survey(tracers, xi, corrections, countings, layout.box)


def pair_of(first: str, second: str) -> str:
    """Returns the name of a pair of tracers: "11", "12" or "22"."""
    return "".join(sorted(first + second))


@dataclass(frozen=True, eq=False)
class Terms:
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
    """

    basis: Basis
    blocks: dict[str, Terms]
    xi: dict[str, XiModel]
    catalogs: dict[str, CatalogSummary]
    power_weight: float
    centres: int
    streams: tuple[str, ...]
    mesh: bool | None = None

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
    weights = np.array([region.power_weight for region in regions])
    total = _weighted_sum(regions, ((weights / weights.sum()) ** 2).tolist())
    return replace(total, power_weight=float(weights.sum()))


def _weighted_sum(parts: Sequence[Omega], weights: Sequence[float]) -> Omega:
    """Returns the first part, with its terms replaced by weighted sums over all the parts."""

    def term(block: str, name: str) -> Any:
        return sum(w * getattr(x.blocks[block], name) for x, w in zip(parts, weights, strict=True))

    blocks = {x: Terms(*(term(x, field.name) for field in fields(Terms))) for x in parts[0].blocks}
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
    noises = {pair: RandomNoise(counting, basis) for pair, counting in survey.countings.items()}
    sums: dict[str, list[Any]] = {}
    for name, cycle, copies in survey.cycles():
        s, t, u, v = cycle
        terms = cycles[cycle]
        shared = [(tracers[s], terms.i_is_k)] * (s == u) + [(tracers[t], terms.l_is_j)] * (t == v)
        three = sum((x.shot_noise * term for x, term in shared), 0 * terms.four)
        randoms = sum((x.shot_noise * x.noise_ratio * term.mean(0) for x, term in shared), zero)
        two = [zero] * 3
        if len(shared) == 2:
            clustered, plain = (
                x * tracers[s].shot_noise * tracers[t].shot_noise for x in pair_terms[s + t]
            )
            first, second = tracers[s].noise_ratio, tracers[t].noise_ratio
            two = [clustered, (first + second) * plain, first * second * plain]
        parts = [terms.four, three, two[0], zero, zero, zero]
        if ours := noises.get(s + t):
            theirs = noises[pair_of(u, v)]
            parts[3:] = ours.of_dr(randoms, theirs), ours.of_dr(two[1], theirs), ours.of_rr(two[2])
        sums[name] = [
            old + copies * new for old, new in zip(sums.get(name, [0] * 6), parts, strict=True)
        ]

    blocks = {}
    for name, parts in sums.items():
        if name[:2] == name[3:]:
            parts = [(part + np.swapaxes(part, -1, -2)) / 2 for part in parts]
        sampled: list[Any] = [part.astype(np.float32) if centres else part for part in parts[:2]]
        blocks[name] = Terms(*sampled, *parts[2:])
    catalogs = {name: tracer.data for name, tracer in tracers.items()}
    pair = min(survey.corrections)
    weight = catalogs[pair[0]].total_weight ** 2 * survey.corrections[pair].multipoles(0)[0, 0]
    mesh = any(counting.mesh for counting in survey.countings.values()) or None
    return Omega(basis, blocks, dict(survey.xi), catalogs, float(weight), centres, (stream,), mesh)


def two_point(survey: Survey, pair: str, basis: Basis, engine: Engine) -> tuple[Floats, Floats]:
    """Returns the two-point integral of Eq. 5.11, first with its factor 1 + ξ and then without.

    Both are matrices between basis functions, for one pair of tracers. In a survey they come from a
    count of pairs of randoms with squared weights. `assemble` multiplies them by the paper's factor
    of 2, and by the shot noise Σw² / (Σw)² of both tracers.
    """
    layout = Layout.serving(basis.radius, r_edges=basis.edges, orders=16)
    r, volumes = (array.ravel() for array in radial_rule(layout.edges))
    mu, weights = angular_rule(48)
    fitted, plain = survey.corrections[pair].pair_density(r, mu), weights * volumes[:, None]
    if survey.box:
        plain /= fitted
    else:
        first, *second = (_squared(survey.tracers[name], int(name)) for name in dict.fromkeys(pair))
        table = count(first, next(iter(second), None), layout, engine, "pairs of squared weights")
        density = table.density(r) @ even_legendre(mu, layout.orders)
        # Close pairs are rare and would make narrow bins noisy, so their density is scaled from F.
        pairs = np.cumsum(density @ weights * volumes)
        if (few := pairs * table.pairs < _FEW_PAIRS * pairs[-1]).any():
            share = np.sum((density * plain)[few]) / np.sum((fitted * plain)[few])
            density[few] = share * fitted[few]
        plain *= density / fitted**2
    legendre = degeneracy(basis.orders)[:, None] * even_legendre(mu, basis.orders)
    cell = np.searchsorted(basis.edges[1:-1], r, side="right")
    t = ((r - basis.edges[cell]) / np.diff(basis.edges)[cell] - 0.5)[:, None] ** np.arange(2)

    def matrix(values: Floats) -> Floats:
        """Sums `values` [r, μ] times each product of two basis functions."""
        angular = np.einsum("rm,pm,qm->rpq", values, legendre, legendre, optimize=True)
        cells = np.zeros((len(basis.edges) - 1, basis.orders, 2, basis.orders, 2))
        np.add.at(cells, cell, np.einsum("rpq,rn,rk->rpnqk", angular, t, t))
        return np.asarray(np.einsum("cpnqk,cd->pcnqdk", cells, np.eye(len(cells)))).reshape(
            len(basis), -1
        )

    return matrix(plain * (1 + survey.xi[pair](r, mu))), matrix(plain)


def _squared(tracer: Tracer, seed: int) -> Catalog:
    """Returns a random selection of the tracer's randoms, with their weights squared.

    If there are enough randoms, it is large enough to have far more pairs than the data.
    """
    tree = tracer.randoms
    assert tree is not None
    size = min(len(tree), max(3 * tracer.data.size, 50_000))
    rows = np.sort(np.random.default_rng(seed).choice(len(tree), size, replace=False))
    return Catalog(tree.axes[:, rows].T, tree.weights[rows].astype(np.float64) ** 2)
