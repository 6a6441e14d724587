"""The Ω integrals (paper §5.2): the covariance of the basis functions' amplitudes.

Each tracer's field has the covariance m m ξ + s δ_D. Here m is its weighted density over Σw, and
s its density of squared weights over (Σw)². A pair statistic's covariance is a product of two such,
whose terms hold four, three or two distinct points. Randoms add a noise s of their own.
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

_FEW_PAIRS = 20_000
GROUPS = 8  # independent batches, whose scatter gives the sampling noise

# The ends of two pairs, ij and kl, where ξ or a shared point joins i to k, and j to l.
Cycle: TypeAlias = tuple[str, str, str, str]


class CycleTerms(NamedTuple):
    """Each is [group, function of ij, function of kl]. The last two lack their factor Σw²/(Σw)²."""

    four: Floats
    i_is_k: Floats
    l_is_j: Floats


@dataclass(frozen=True, eq=False)
class Tracer:
    data: CatalogSummary
    shot_noise: float  # Σw² / (Σw)² of the data
    randoms: Tree | None = None

    @property
    def random_noise(self) -> float:
        """The randoms' shot noise over the data's: about one over the randoms per galaxy."""
        if self.randoms is None:
            return 0.0
        return self.randoms.squared_weight / self.randoms.total_weight**2 / self.shot_noise


@dataclass(frozen=True, eq=False)
class Survey:
    """All that Ω depends on. Tracers are "1" and "2", and their pairs "11", "12" and "22"."""

    tracers: Mapping[str, Tracer]
    xi: Mapping[str, XiModel]
    corrections: Mapping[str, SurveyCorrection]
    countings: Mapping[str, Counting]  # of each pair that has randoms
    box: Box | None = None

    def cycles(self) -> Iterator[tuple[str, Cycle, int]]:
        """Each with the name of its block, and the number of equal cycles that it stands for."""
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
    """Catalogues go by role. A pair of tracers needs its RR, and without a model all its counts."""
    tracers = {}
    for name in sorted(set("".join(counts))):
        data, randoms = (catalogs.get(x + "2" * (name == "2")) for x in ("data", "randoms"))
        assert data is not None
        shot_noise = data.tree.squared_weight / data.tree.total_weight**2
        tracers[name] = Tracer(data.summary, shot_noise, randoms.tree if randoms else None)
    xi, corrections = dict(models), {}
    for pair, tables in counts.items():
        if tables is None:
            volume = float(np.prod(layout.box or ()))
            corrections[pair] = uniform_correction("periodic", layout.radius, 1 / volume)
        else:
            corrections[pair] = fit_correction(tables, layout.radius, "spline")
            xi[pair] = xi.get(pair) or XiModel.measured(tables, corrections[pair], layout.radius)
    crossed = counts.get("12")
    noise = max(tracer.random_noise for tracer in tracers.values())
    if crossed and crossed.randoms and crossed.randoms.shared and noise > 0.05:
        warn(
            f"the tracers share their randoms, whose noise correlates their spectra by up to "
            f"{2 * noise:.1g}. The theory leaves that out: give each its own randoms, or more"
        )
    countings = {pair: Counting.of(x) for pair, x in counts.items() if x and x.randoms}
    return Survey(tracers, xi, corrections, countings, layout.box)


def pair_of(first: str, second: str) -> str:
    return "".join(sorted(first + second))


@dataclass(frozen=True, eq=False)
class Terms:
    """Ω between two pairs of tracers. The covariance is

    four + α three + α² two + (three_randoms + α two_dr + two_rr).
    """

    four: Floats  # [group, function, function], as is `three`
    three: Floats
    two: Floats
    three_randoms: Floats
    two_dr: Floats
    two_rr: Floats


@dataclass(frozen=True, eq=False)
class Omega:
    """Parts that were sampled with different seeds add up."""

    basis: Basis
    blocks: dict[str, Terms]  # as "11x12"; the lower triangle is left out
    xi: dict[str, XiModel]
    catalogs: dict[str, CatalogSummary]
    power_weight: float  # ∫ n² w² dV, by which this region counts among others
    centres: int  # points j drawn for each cycle; none in a box
    streams: tuple[str, ...]  # the seed and the number of each part
    mesh: bool | None = None  # true if the randoms' noise is that of a mesh

    def __add__(self, other: "Omega") -> "Omega":
        if self.catalogs != other.catalogs or self.blocks.keys() != other.blocks.keys():
            raise InputError("parts of Ω for different catalogues cannot be added")
        if set(self.streams) & set(other.streams):
            raise InputError("parts of Ω with the same random numbers cannot be added")
        share = other.centres / max(self.centres + other.centres, 1)
        total = _weighted_sum([self, other], [1 - share, share])
        return replace(total, streams=self.streams + other.streams)


def combine_omegas(regions: Sequence[Omega]) -> Omega:
    """Regions are independent, and each adds its share of the power."""
    weights = np.array([region.power_weight for region in regions])
    total = _weighted_sum(regions, ((weights / weights.sum()) ** 2).tolist())
    return replace(total, power_weight=float(weights.sum()))


def _weighted_sum(parts: Sequence[Omega], weights: Sequence[float]) -> Omega:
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
    """`pair_terms` come from `two_point`."""
    zero, tracers = np.zeros((len(basis), len(basis))), survey.tracers
    noises = {pair: RandomNoise(counting, basis) for pair, counting in survey.countings.items()}
    sums: dict[str, list[Any]] = {}
    for name, cycle, copies in survey.cycles():
        s, t, u, v = cycle
        terms = cycles[cycle]
        shared = [(tracers[s], terms.i_is_k)] * (s == u) + [(tracers[t], terms.l_is_j)] * (t == v)
        three = sum((x.shot_noise * term for x, term in shared), 0 * terms.four)
        randoms = sum((x.shot_noise * x.random_noise * term.mean(0) for x, term in shared), zero)
        two = [zero] * 3
        if len(shared) == 2:
            clustered, plain = (
                x * tracers[s].shot_noise * tracers[t].shot_noise for x in pair_terms[s + t]
            )
            first, second = tracers[s].random_noise, tracers[t].random_noise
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
    """From pairs of squared weights: with the factor 1 + ξ, and without it."""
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
        # The closest pairs are too few for narrow bins, so they are spread out as F is.
        pairs = np.cumsum(density @ weights * volumes)
        if (few := pairs * table.pairs < _FEW_PAIRS * pairs[-1]).any():
            share = np.sum((density * plain)[few]) / np.sum((fitted * plain)[few])
            density[few] = share * fitted[few]
        plain *= density / fitted**2
    legendre = degeneracy(basis.orders)[:, None] * even_legendre(mu, basis.orders)
    cell = np.searchsorted(basis.edges[1:-1], r, side="right")
    t = ((r - basis.edges[cell]) / np.diff(basis.edges)[cell] - 0.5)[:, None] ** np.arange(2)

    def matrix(values: Floats) -> Floats:
        angular = np.einsum("rm,pm,qm->rpq", values, legendre, legendre, optimize=True)
        cells = np.zeros((len(basis.edges) - 1, basis.orders, 2, basis.orders, 2))
        np.add.at(cells, cell, np.einsum("rpq,rn,rk->rpnqk", angular, t, t))
        return np.asarray(np.einsum("cpnqk,cd->pcnqdk", cells, np.eye(len(cells)))).reshape(
            len(basis), -1
        )

    return matrix(plain * (1 + survey.xi[pair](r, mu))), matrix(plain)


def _squared(tracer: Tracer, seed: int) -> Catalog:
    """Enough of the randoms that their pairs are far more than the data's."""
    tree = tracer.randoms
    assert tree is not None
    size = min(len(tree), max(3 * tracer.data.size, 50_000))
    rows = np.sort(np.random.default_rng(seed).choice(len(tree), size, replace=False))
    return Catalog(tree.axes[:, rows].T, tree.weights[rows].astype(np.float64) ** 2)
