"""The one table of the features that do not work together. The manual's table is made from it.

A feature is the name of an option that is given, such as "mesh", or one of the names below.
"""

from collections.abc import Collection
from typing import NamedTuple

from pairspec.base import InputError, one_of

FAR = "far pairs"  # a spectrum without R0, or another whose far pairs come from meshes
LARGE = "a large r0"  # a spectrum whose far pairs may come from meshes, if the user has one
ODD, ODD_FAR = "odd ells", "odd ells with far pairs"
HISTOGRAMS, WEDGES, TRIPLES = "histograms", "power wedges", "bispectrum"
MESH_TRIPLES = "a bispectrum without r0"
SIGHTED = "multipoles or a diagonal of counted triples"
ZETA = "three-point function"
SYMMETRIC = "one tracer and a line of sight that treats both points alike"
MIDPOINT, NO_PHI = "los midpoint", "phi none"
THEORY, JACKKNIFE, WINDOW = "theory", "jackknife", "window matrix"
OMEGA, WINDOWS = "integrals omega", "integrals windows"  # the two ways to compute the theory
AXES, EXACT = "several lines of sight", "exact wedges"
INTEGRALS = "omega", "windows"

_ANGLES = "angular_weights", "parent", "theta_cut"
SINGLE_PAIRS = (*_ANGLES, "bitweights", "shifted")  # with an R0, all pairs are then counted
_MOCKS = "use the sample covariance of mocks"
_BY_WINDOWS = "use the integrals windows"


class Rule(NamedTuple):
    """Refuses all of the `features` together with any one of the `others`.

    In the `cause` and the `remedy`, {} stands for that other feature. The rule does not apply to a
    request that has the feature `unless`.
    """

    features: tuple[str, ...]
    others: tuple[str, ...]
    cause: str
    remedy: str = "leave {} out"
    unless: str | None = None

    def message(self, other: str) -> str:
        return f"{self.cause}: {self.remedy}".replace("{}", other)


# The first rule that applies gives the message.
RULES = (
    Rule(("box",), ("mesh", "graded"), "{} is for a survey's randoms, and a periodic box has none"),
    Rule(("box",), _ANGLES, "{} needs angles on the sky, and a periodic box has none"),
    Rule(("randoms",), ("stretch", EXACT), "only a periodic box can have {}"),
    Rule((EXACT,), ("bitweights",), "exact wedges are sums over modes, which take no PIP weights"),
    Rule(
        (AXES,),
        ("shifted",),
        "shifted randoms belong to one line of sight",
        "reconstruct and measure along each axis apart",
    ),
    Rule(
        (ZETA,),
        ("data2", "values", AXES, "bitweights", "shifted"),
        "the three-point function is of one tracer's density, and takes no {}",
    ),
    Rule((ZETA,), (THEORY, JACKKNIFE), "the three-point function has no {} covariance", _MOCKS),
    Rule(
        (TRIPLES,),
        ("values", AXES, "bitweights", "shifted"),
        "counted triples take no {}",
        "use the bispectrum without r0",
        MESH_TRIPLES,
    ),
    Rule((THEORY,), (SIGHTED,), "the theory covariance has no model of {}", _MOCKS),
    Rule(
        (THEORY,), ("values", "stretch", AXES), "the theory covariance has no model of {}", _MOCKS
    ),
    Rule((JACKKNIFE,), (AXES,), "a jackknife does not take {}", _MOCKS),
    Rule(
        (HISTOGRAMS,),
        ("mesh", "mesh_cell", "graded", "mu_orders"),
        "{} is for multipoles, and this statistic counts all its pairs in bins",
    ),
    Rule((TRIPLES,), ("data2",), "the bispectrum is of one tracer", "give one, or set its tracers"),
    Rule(
        (TRIPLES,),
        ("mesh", "mesh_cell", "graded"),
        "{} is for the DR of pairs, and statistics of triples have none",
    ),
    Rule((TRIPLES,), _ANGLES, "{} is for pairs, and statistics of triples have no such remedy"),
    Rule(("mesh",), ("graded",), "a mesh leaves no DR to grade", "give mesh or graded, not both"),
    Rule(
        (FAR,),
        (MIDPOINT,),
        "a spectrum without r0 needs the line of sight firstpoint, because a mesh does not know "
        "the mid-point of a pair",
        "give it los firstpoint, or give r0",
    ),
    Rule(
        (FAR,),
        (JACKKNIFE,),
        "the jackknife is for a spectrum with r0, all of whose pairs are counted",
        "without r0, use the theory covariance, which a jackknife of the near pairs can calibrate",
    ),
    Rule(
        ("shifted",),
        ("mesh", "graded"),
        "{} is only for randoms that are not clustered, and shifted randoms are",
    ),
    Rule(
        (SYMMETRIC,),
        (ODD, ODD_FAR),
        "ells must be distinct even numbers for one tracer, whose odd multipoles are zero",
        "odd ones need two tracers, or in a survey los firstpoint",
    ),
    Rule((ODD,), ("mesh", "graded"), "with an R0, odd multipoles need all of DR to be counted"),
    Rule((ODD,), (THEORY, JACKKNIFE, WINDOW), "the {} is for even multipoles", "use even ells"),
    Rule((ODD_FAR,), (THEORY,), "the theory is for even multipoles", "use even ells"),
    Rule((JACKKNIFE,), (TRIPLES,), "a jackknife is for statistics of pairs, not bispectra", _MOCKS),
    Rule(
        (JACKKNIFE,),
        ("mesh", "mesh_cell"),
        "a jackknife counts DR region by region, and takes no mesh, because a mesh blends the "
        "randoms of all jackknife regions",
        "leave mesh out. The alpha that is fitted to it can be given to a theory with a mesh",
    ),
    Rule((JACKKNIFE,), ("graded",), "a jackknife counts DR with all the randoms"),
    Rule(
        (OMEGA,),
        (FAR, MESH_TRIPLES, *_ANGLES, "shifted", NO_PHI, "power", "pk"),
        "the integrals Ω do not describe a covariance that has {}",
        _BY_WINDOWS,
    ),
    Rule((WINDOWS,), ("noise",), "noise is for sampling Ω, and the window functions need none"),
    Rule(
        (WINDOWS,),
        (TRIPLES,),
        "the theory of counted triples needs the integrals Ω",
        _MOCKS,
        MESH_TRIPLES,
    ),
    Rule(("box",), ("pk",), "pk gives the waves that are longer than a survey, and a box has none"),
    Rule(
        (THEORY,),
        (HISTOGRAMS, WEDGES),
        "theory is for the even multipoles of spectra and correlations",
        f"{_MOCKS}, or a jackknife",
    ),
    Rule(
        (THEORY, TRIPLES),
        ("randoms",),
        "the theory of counted triples is for one tracer in a periodic box",
        _MOCKS,
        MESH_TRIPLES,
    ),
    Rule(
        (OMEGA, "data2"),
        ("regions",),
        "the integrals Ω take two tracers, or several regions, but not both",
        _BY_WINDOWS,
    ),
)


def integrals_for(features: Collection[str], chosen: str | None) -> str:
    """Returns `OMEGA` or `WINDOWS`. Unless one is `chosen`, it is Ω wherever that works."""
    if chosen:
        return (OMEGA, WINDOWS)[INTEGRALS.index(one_of(chosen, "integrals", INTEGRALS))]
    return WINDOWS if refusal({*features, OMEGA}) != refusal(features) else OMEGA


def refusal(features: Collection[str]) -> str | None:
    """Returns the message that refuses these features, or None if they work together."""
    for rule in (x for x in RULES if {*x.features} <= {*features} and x.unless not in features):
        for other in (x for x in rule.others if x in features):
            return rule.message(other)
    return None


def check(features: Collection[str]) -> None:
    """Raises `InputError` if these features do not work together."""
    if message := refusal(features):
        raise InputError(message)
