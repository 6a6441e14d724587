"""Gives each request of a config its own method. The top-level keys are only its defaults."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from pairspec.base import InputError
from pairspec.counting.layout import check_sight
from pairspec.plan import Method, resolve, rules
from pairspec.plan.method import features_of
from pairspec.workflow.config.requests import METHOD_KEYS, RequestSection


class Resolved(NamedTuple):
    """A request with its method.

    Attributes:
        method: Its method. Each member has its own `treatments`, so here they are those of any.
        features: Its features, as the `rules` name them.
        warning: What the user must know, if another request has changed its estimator.
    """

    method: Method
    features: set[str]
    warning: str | None = None


def resolve_all(
    requests: Mapping[str, RequestSection], defaults: Mapping[str, Mapping[str, Any]]
) -> dict[str, Resolved]:
    """Resolves the `requests`, by name. `defaults` has the options that each of them inherits."""
    each = {name: _resolved(name, request, defaults[name]) for name, request in requests.items()}
    # Earlier releases gave all requests one line of sight. So a large R0 did not take its far pairs
    # from meshes if that changed the line of sight of another request. Such configs keep this.
    other = next((name for name, x in each.items() if not x.method.far), None)
    for name, request in requests.items() if other else ():
        is_undecided = not (defaults[name].get("los") or request.stated("los", "mesh"))
        if is_undecided and each[name].method.far and rules.FAR not in request.estimator().features:
            counted = _resolved(name, request, {**defaults[name], "los": "midpoint"})
            each[name] = counted._replace(
                warning=f"{name} counts all its pairs, with los midpoint, because {other} is in "
                "the config too. Alone it would take its far pairs from meshes, with los "
                f"firstpoint. To choose, give {name} its own `los`"
            )
    return each


def _resolved(name: str, request: RequestSection, defaults: Mapping[str, Any]) -> Resolved:
    """Returns the method of one request, or refuses it with a message that names its key."""
    own, inherited = request.stated(*METHOD_KEYS), dict(defaults)
    # These are defaults only for the statistics that have the choice, and that make none.
    chooses = own.get("mesh") or own.get("graded")
    for key in ("mesh", "graded"):
        inherited[key] = None if chooses or request.statistic.refuses(key) else defaults.get(key)
    try:
        estimator, options = request.estimator(), inherited | own
        cause = rules.refusal(features := features_of(estimator.features, options))
        for key in (x for x in METHOD_KEYS if cause and x not in own):
            if not rules.refusal(features_of(estimator.features, options | {key: None})):
                raise InputError(f"{cause}. To unset the top-level {key}, give it `{key}: null`")
        method = resolve(estimator.features, options)
        check_sight(method.los, method.box)
        if (
            request.is_binned or request.is_on_mesh
        ):  # both calls refuse a request that is too large for the box
            estimator.layout(method.los, method.box)
        else:
            estimator.pairs(method.box)
    except InputError as error:
        raise InputError(f"{request.statistic.config_key}.{name}: {error}") from None
    if rules.TRIPLES in features:  # its Φ starts from pairs, which it shares with other requests
        method = replace(method, dr=resolve((), {**defaults, **own}).dr)
    return Resolved(method, features)
