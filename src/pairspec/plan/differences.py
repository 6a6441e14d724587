"""The one comparison of methods and samples: which differences are refused, and which warn."""

import math
from collections.abc import Mapping, Sequence
from enum import Enum
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pairspec.base import InputError, warn
from pairspec.catalog import CatalogSummary
from pairspec.plan.method import Method

Facts: TypeAlias = dict[str, Any]  # by the names in `DIFFERENCES`; None or no entry means unknown

_CLUSTER = 10  # clustered galaxies scatter as if they came in groups of about this many


class Use(Enum):
    """Why things are compared. The value is the remedy that ends a message."""

    SUITE = "Use mocks of one sample, and measure them all alike"
    RESULT = "Use a covariance of the same sample as the result, measured alike"
    THEORY = "Compare with mocks or a jackknife of the same sample, measured as the theory assumes"
    REGIONS = "Read and count all regions alike"
    FIT = "Fit results that belong together, or fit each alone"
    LIKE = "Give the jackknife the options that the result was measured with"


SUITE, RESULT, THEORY, REGIONS, FIT, LIKE = Use
_COVARIANCES = SUITE, RESULT, THEORY


class Difference(NamedTuple):
    """The uses that refuse a difference, and those that warn of it. All others accept it."""

    refused: tuple[Use, ...] = ()
    doubted: tuple[Use, ...] = ()
    note: str = ""


DIFFERENCES = {
    "geometry": Difference((SUITE, LIKE), (RESULT, THEORY)),
    "box": Difference((SUITE,), (RESULT, THEORY), "a larger box has a smaller covariance"),
    "tracers": Difference((*_COVARIANCES, REGIONS, LIKE)),
    "field": Difference((*_COVARIANCES, REGIONS)),
    "lines of sight": Difference((SUITE,), (RESULT, THEORY), "their mean has less noise"),
    "theta_cut": Difference((*_COVARIANCES, REGIONS, LIKE)),
    "shifted randoms": Difference((SUITE, RESULT, REGIONS, LIKE), (THEORY,)),
    "bitweights": Difference((SUITE, REGIONS, LIKE), (RESULT,), "they add noise"),
    "angular_weights": Difference((SUITE, REGIONS, LIKE), (RESULT,), "they add noise"),
    "form": Difference((SUITE,)),
    "phi": Difference((SUITE,)),
    "survey correction": Difference((RESULT, THEORY), note="phi = none turns it off"),
    "near_radius": Difference((SUITE, RESULT), (THEORY,), "it sets the noise at high k"),
    "far pairs": Difference((REGIONS,)),
    "repeating bins": Difference((SUITE,), (RESULT,), "only one was measured for bins this narrow"),
    "mesh": Difference((REGIONS,), _COVARIANCES, "it changes the noise of the randoms"),
    "los": Difference((REGIONS, LIKE), (SUITE, RESULT)),
    "los axis": Difference((LIKE,), (SUITE,), "each needs its own axis of distortions"),
    "radial constraint": Difference(
        doubted=(SUITE, RESULT), note="the randoms of only one have the distances of its data"
    ),
    "cosmology": Difference(doubted=(*_COVARIANCES, REGIONS, FIT)),
    "place on the sky": Difference(doubted=(RESULT, THEORY)),  # a suite may hold rotated mocks
    "radius on the sky": Difference(doubted=_COVARIANCES),
    "distances": Difference(doubted=_COVARIANCES),
    "galaxies": Difference(doubted=_COVARIANCES),
    "fingerprint": Difference(doubted=(FIT,), note="the covariance is for one catalogue"),
}


class Rough(NamedTuple):
    """A fact that may vary. Two differ if their `values` lie further apart than their margins."""

    text: str
    values: Sequence[float]
    margin: float

    def __str__(self) -> str:
        return self.text


def facts_of(method: Method, catalogs: Mapping[str, CatalogSummary] | None = None) -> Facts:
    """Returns the facts of a method, and of the sample that has these `catalogs`, by role."""
    used = {x: x in method.treatments for x in ("bitweights", "angular_weights")}
    facts: Facts = {"theta_cut": f"{method.theta_cut or 0:g}", "mesh": method.dr == "mesh", **used}
    facts |= {"shifted randoms": "shifted" in method.treatments, "tracers": 1 + method.cross}
    facts |= {"geometry": "survey", "los": method.los}
    if box := method.box:
        sides = Rough(" × ".join(f"{x:g}" for x in box), sorted(box), 0.01 * max(box))
        facts |= {"geometry": "box", "box": sides, "los": None, "los axis": method.los}
    return facts | (_sample_facts(catalogs) if catalogs else {})


def _sample_facts(catalogs: Mapping[str, CatalogSummary]) -> Facts:
    """Returns the facts of a sample. The margins hold what may differ between mocks of one survey.

    Each margin has a fixed part for slightly different masks and n(z), and a part for chance. The
    randoms outnumber the galaxies, but they may take their distances from those clustered points.
    """
    data, randoms = catalogs["data"], catalogs.get("randoms")
    size = sum(x.size for role, x in catalogs.items() if role.startswith("data"))
    noise, clustered = math.sqrt(1 / size), math.sqrt(_CLUSTER / size)
    facts: Facts = {"fingerprint": data.fingerprint[:12]}
    tracers = (catalogs[role] for role in ("data", "data2") if role in catalogs)
    kinds = map(_field_of, tracers)
    facts |= {"field": " and ".join(dict.fromkeys(kinds)), "lines of sight": len(data.axes or "z")}
    facts["galaxies"] = Rough(f"{size:,}", [size], size * (1 / 3 + clustered))
    facts["radial constraint"] = randoms and randoms.has_distances_of(data)
    if cosmology := data.cosmology or (randoms and randoms.cosmology):
        distances = cosmology.distance(np.array([0.5, 2])).tolist()
        facts["cosmology"] = Rough(str(cosmology), distances, 0.0025 * distances[1])
    if outline := randoms and randoms.outline:
        (place, across, along), radius = outline.texts, outline.radius
        # These are the nearest and the farthest distance, if the points are spread evenly.
        ends = [outline.distance + x * math.sqrt(3) * outline.depth for x in (-1, 1)]
        margin = outline.depth * (0.2 + 4 * clustered) + 0.003 * outline.distance
        facts["place on the sky"] = Rough(place, outline.direction, radius * (0.15 + 3 * noise))
        facts["radius on the sky"] = Rough(across, [radius], radius * (0.07 + 2 * noise))
        facts["distances"] = Rough(along, ends, margin)
    return facts


def _field_of(data: CatalogSummary) -> str:
    if data.assignment:
        return f"a grid with assignment {data.assignment}"
    return "values" if data.mean_value else "density"


def compare(use: Use, *described: tuple[str, Facts]) -> None:
    """Refuses, or warns of, the differences between things that are given as (name, facts).

    Each fact is compared with that of the first thing for which it is known.
    """
    refusals: list[str] = []
    doubts: list[str] = []
    for fact, (refused, doubted, note) in DIFFERENCES.items():
        known = [(name, x[fact]) for name, x in described if x.get(fact) is not None]
        other = next((x for x in known[1:] if _differ(known[0][1], x[1])), None)
        if other and use in (*refused, *doubted):
            text = "{} has {fact} = {}, but {} has {}".format(*known[0], *other, fact=fact)
            (refusals if use in refused else doubts).append(f"{text} ({note})" if note else text)
    if refusals:
        raise InputError(f"{'; '.join(refusals)}. {use.value}")
    if doubts:
        warn(f"{'; '.join(doubts)}. {use.value}")


def _differ(a: Any, b: Any) -> bool:
    is_rough = isinstance(a, Rough)
    return bool(math.dist(a.values, b.values) > a.margin + b.margin if is_rough else a != b)
