"""Turns the options of a covariance into the estimators of its data vector."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pairspec.base import InputError
from pairspec.bins import as_any_ells
from pairspec.counting.options import CountOptions
from pairspec.covariance import Block
from pairspec.covariance.projection import Request
from pairspec.covariance.triples.theory import joint_refusal, spectrum_beside
from pairspec.estimators import (
    Binned,
    Bispectrum,
    CorrelationFunction,
    Estimator,
    Measurement,
    MeshBispectrum,
    MeshBispectrumEstimator,
    Multipoles,
    PowerEstimator,
    PowerSpectrum,
    PowerWedgeEstimator,
    PowerWedges,
    XiEstimator,
    statistic_of,
)
from pairspec.estimators.bispectrum import BispectrumEstimator
from pairspec.estimators.joined import JoinedEstimator
from pairspec.estimators.power import joined_form, power_estimator
from pairspec.estimators.statistic import DEFAULT_ELLS, R0, EvenElls, KBins, Phi, R0dk, RBins
from pairspec.estimators.xi import xi_estimator
from pairspec.estimators.zeta import ThreePointFunction, ZetaEstimator
from pairspec.files import resolve_bins
from pairspec.plan import rules


def statistics_of(
    r0: R0 | None,
    k: KBins | None,
    r: RBins | None,
    ells: EvenElls,
    phi: Phi,
    r0_dk: R0dk,
    near_radius: float | None = None,
    far_pairs: bool | None = None,
) -> dict[str, Any]:
    """Returns the estimators of the data vector's blocks, by name."""
    if k is None and (r is None or r0 is not None or r0_dk is not None):
        raise InputError("give k for the power spectrum, with or without r0; r for ξ; or both")
    statistics: dict[str, Estimator[Any]] = {}
    if k is not None:
        bins = resolve_bins(k, "k")
        statistics["P"] = power_estimator(bins, as_any_ells(ells), phi, r0, r0_dk, near_radius)
    if r is not None:
        statistics["xi"] = xi_estimator(
            resolve_bins(r, "r"), as_any_ells(ells), phi, far_pairs, near_radius, None
        )
    return statistics


def statistics_for(
    like: Any, r0: R0 | None, k: KBins | None, r: RBins | None, *others: Any
) -> dict[str, Any]:
    """Does what `statistics_of` does, for a theory covariance that may be `like` a result."""
    if not isinstance(like, Multipoles | Bispectrum | MeshBispectrum | None):
        raise InputError("like must be a result for the multipoles of P, ξ or B")
    if isinstance(like, ThreePointFunction):
        rules.check({rules.THEORY, rules.ZETA})
    if isinstance(like, Bispectrum | MeshBispectrum):
        is_alone = all(x is None for x in (r0, k, r, others[2]))
        return ({} if is_alone else statistics_of(r0, k, r, *others)) | {"B": estimator_like(like)}
    if like is None or any(x is not None for x in (r0, k, r)):
        statistics = statistics_of(r0, k, r, *others)
    elif as_any_ells(others[0]) not in (DEFAULT_ELLS, like.ells):
        raise InputError(f"like has ells = {like.ells}. For others, give {like.variable} too")
    elif isinstance(like, PowerSpectrum) and like.method.far:
        radius = float(like.r0[0]) if np.isfinite(like.r0[0]) else None
        statistics = {"P": JoinedEstimator(like.bins, like.ells, _phi_of(like), radius, None)}
    else:
        statistics = {like.symbol: estimator_like(like)}
    if like and like.method.far and statistics.keys() == {"xi"}:
        return {"xi": joined_form(statistics["xi"])}
    return statistics


def statistics_of_blocks(blocks: Mapping[str, Block], ells: EvenElls | None) -> dict[str, Any]:
    """Returns the estimators of P and ξ in a saved covariance, perhaps with other `ells`.

    A bispectrum from a mesh needs no estimator, so its block is returned as it is.
    """
    statistics: dict[str, Any] = {}
    for x in blocks.values():
        own = ells or x.ells, "spline" if x.phi == "periodic" else x.phi
        if x.symbol == "xi":
            statistics |= statistics_of(
                None, None, x.bins, *own, None, None, bool(x.near_radius) or None
            )
        elif x.symbol == "P" and x.r0 is not None:
            r0 = float(x.r0.max()) if np.isfinite(x.r0).all() else None
            r0_dk = float(np.max(x.r0 * np.diff(x.bins)[:, 0])) if len({*x.r0}) > 1 else None
            statistics |= statistics_of(r0, x.bins, None, *own, r0_dk)
    if triples := next(filter(is_from_mesh, blocks.values()), None):
        statistics["B"] = triples
    if not statistics:
        raise InputError("give k for the power spectrum, r for ξ, or like for a bispectrum")
    return statistics


def is_from_mesh(part: object) -> bool:
    """Says whether an estimator or a block is that of a bispectrum from a mesh."""
    if isinstance(part, Block):
        return part.symbol == "B" and part.r0 is not None and bool(np.isinf(part.r0).all())
    return isinstance(part, MeshBispectrumEstimator)


def of_pairs(statistics: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the statistics without any bispectrum from a mesh, or refuses to join them to it."""
    others = {name: x for name, x in statistics.items() if not is_from_mesh(x)}
    if len(others) < len(statistics) and (message := joint_refusal([*others.values()])):
        raise InputError(message)
    return others


def to_count(statistics: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the statistics that give a theory its windows and its clustering.

    A bispectrum from a mesh counts no pairs. If it is alone, a spectrum stands in for it.
    """
    return of_pairs(statistics) or {"P": spectrum_beside(statistics["B"].bins.max())}


def check_field(like: Measurement, kind: str) -> None:
    """Refuses a result whose field this `kind` of covariance cannot describe."""
    data, has_values = like.catalogs["data"], like.counts.has_values
    rules.check({kind, *["values"] * has_values, *[rules.AXES] * bool(data.axes)})
    if any(x.assignment for x in like.catalogs.values()):
        raise InputError("like is the result of a grid, whose covariance must come from mocks")


def options_like(result: Multipoles | MeshBispectrum | None) -> CountOptions:
    """Returns the options that give the line of sight, the θ cut and the DR of a result."""
    if result is None:
        return {}
    method = result.method
    if isinstance(result, MeshBispectrum):
        return {"los": method.los} if method.box else {}
    options: CountOptions = {"los": method.los, "theta_cut": method.theta_cut}
    return (
        options
        if method.box
        else options | {"mesh": method.dr == "mesh", "graded": method.dr == "graded"}
    )


def block_endings(two_tracers: bool) -> dict[str, str]:
    """Returns the ending of the name of each block of a statistic, with its pair of tracers."""
    return {f"_{pair}": pair for pair in ("11", "12", "22")} if two_tracers else {"": "11"}


def requests_of(statistics: Mapping[str, Any], pairs: Sequence[str]) -> dict[str, Request]:
    """Returns each block of a theory's data vector, for one pair of tracers or for all three."""
    endings = dict(zip(block_endings(len(pairs) > 1), pairs, strict=True)).items()
    return {name + x: Request(y, pair) for name, y in statistics.items() for x, pair in endings}


def all_features(statistics: Mapping[str, Any]) -> set[str]:
    """Returns the features of all the requests of a data vector."""
    return {feature for estimator in statistics.values() for feature in estimator.features}


def estimator_like(result: Measurement) -> Any:
    """Returns the estimator that has the statistic and the bins of a result."""
    if isinstance(result, Binned):
        return statistic_of(result.symbol).estimator_for(result.request)
    if isinstance(result, PowerWedges):
        return PowerWedgeEstimator(estimator_like(result.spectrum), result.slices)
    if isinstance(result, CorrelationFunction):
        return XiEstimator(result.bins, result.ells, _phi_of(result))
    if isinstance(result, Bispectrum):
        diagonal = result.multipoles.ndim == 2
        return BispectrumEstimator(result.bins, result.ells, "spline", result.r0, diagonal)
    if isinstance(result, ThreePointFunction):
        return ZetaEstimator(result.bins, result.ells, result.multipoles.ndim == 2)
    if isinstance(result, MeshBispectrum):
        form = result.counts.layout.is_diagonal, result.counts.layout.has_three_sides
        return MeshBispectrumEstimator(result.bins, result.ells, *form)
    assert isinstance(result, PowerSpectrum)
    estimator = PowerEstimator.of(result)
    estimator.phi = _phi_of(result)
    return estimator


def _phi_of(result: CorrelationFunction | PowerSpectrum) -> str:
    """Returns the option `phi` that gives a result's Φ. In a box, any value gives the same."""
    return "spline" if result.counts.layout.box else result.correction.method
