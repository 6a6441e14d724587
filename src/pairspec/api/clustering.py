"""Turns what a caller gives as the clustering of a theory covariance into its models."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

from pairspec.base import Floats, InputError
from pairspec.covariance.windows.clustering import Clustering, K
from pairspec.covariance.xi_model import XiModel
from pairspec.estimators import Multipoles, fit_correction
from pairspec.files import PathLike, is_product, load, read_matter_power
from pairspec.files.curves import as_multipole_table, read_multipoles
from pairspec.files.formats import is_table
from pairspec.quadrature import Model
from pairspec.theory import MatterPower
from pairspec.units import NUMBER, in_unit

XiSpec: TypeAlias = PathLike | Multipoles | Floats | Model
PowerSpec: TypeAlias = PathLike | Floats | Model
Found = TypeVar("Found")

_LINEAR_RANGE = 0.005, 0.1  # in h/Mpc; a table of the linear power must cover this


def by_pair(
    spec: Any, name: str, pairs: Sequence[str], convert: Callable[[Any], Found]
) -> dict[str, Found]:
    """Converts the option `name`. For two tracers it is a mapping from their `pairs`."""
    if spec is None:
        return {}
    is_mapping = isinstance(spec, Mapping) and all(str(key).isdecimal() for key in spec)
    specs = spec if is_mapping else {pairs[0]: spec}
    if sorted(specs) != sorted(pairs):
        raise InputError(f"{name} is needed for each pair of tracers: {', '.join(pairs)}")
    return {pair: convert(each) for pair, each in specs.items()}


def clustering_of(xi: Any, power: Any, pairs: Sequence[str]) -> dict[str, Clustering]:
    """Returns the spectrum of each pair of tracers, or nothing if neither option is given."""
    if xi is not None and power is not None:
        raise InputError("give xi or power, not both")
    from_xi = by_pair(xi, "xi", pairs, lambda x: Clustering.of_xi(as_xi_model(x)))
    return from_xi | by_pair(power, "power", pairs, as_clustering)


def as_xi_model(xi: XiSpec) -> XiModel:
    """Takes ξ in any form that `theory_covariance` accepts, and returns it as a smooth model."""
    if isinstance(xi, str | os.PathLike) and is_product(xi):
        xi = load(xi, Multipoles)
    if isinstance(xi, Multipoles):
        if xi.counts.theta_cut:
            raise InputError("xi must be that of all pairs, and this result has a θ cut")
        if xi.counts.far and not xi.counts.far.join.near_radius:
            raise InputError("xi needs counted pairs, and this result has only the modes of a mesh")
        radius = xi.counts.layout.radius
        return XiModel.measured(xi.counts, fit_correction(xi.counts, radius, "spline"), radius)
    return XiModel.of_function(xi) if callable(xi) else XiModel.of_table(*_table(xi, "xi"))


def as_clustering(power: PowerSpec) -> Clustering:
    """Does the same for the galaxies' power spectrum."""
    is_saved = isinstance(power, str | os.PathLike) and is_product(power)
    if is_saved or isinstance(power, Multipoles | MatterPower):
        raise InputError(
            "power must be a model of the galaxies: a function P(k, μ), or a table of k, P0, P2 "
            "and P4. Leave it out to use the data's own spectrum"
        )
    if callable(power):
        if len(inspect.signature(power).parameters) == 1:
            raise InputError("power must be a function of k and μ, and this one takes only k")
        return Clustering.of_model(power)
    k, multipoles = _table(power, "P")
    return Clustering.of_table(k.mean(axis=1) if k.ndim == 2 else k, multipoles)


def as_linear(pk: PathLike | MatterPower | Callable[[Floats], Floats]) -> Clustering:
    """Does the same for the linear matter power."""
    matter, (low, high) = pk if callable(pk) else read_matter_power(pk), _LINEAR_RANGE
    if isinstance(matter, MatterPower) and (matter.k[0] > low or matter.k[-1] < high):
        raise InputError(
            f"{matter.name} covers k from {matter.k[0]:.3g} to {matter.k[-1]:.3g}, but the "
            f"super-sample terms need {low:g} to {high:g}"
        )
    linear = Clustering(np.asarray(matter(K), float)[None])
    if not (np.isfinite(linear.multipoles).all() and linear.at(np.array(_LINEAR_RANGE)).min() > 0):
        raise InputError("pk must be finite and positive")
    return linear


def _table(source: Any, symbol: str) -> tuple[Floats, Floats]:
    if isinstance(source, str | os.PathLike) or is_table(source):
        return read_multipoles(source, symbol)
    name = "xi" if symbol == "xi" else "power"
    return as_multipole_table(np.asarray(in_unit(source, NUMBER, name)), name, symbol)
