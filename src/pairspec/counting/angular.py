"""The remedies for fibre collisions that depend on the angle θ between a pair's two points."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pairspec.base import Floats, InputError, positive
from pairspec.units import ANGLE, in_unit

CHANGE = "_change"  # ends the name of a term that holds only what the weighting adds to another


@dataclass(frozen=True, eq=False)
class AngularWeights:
    """Angular upweights A(θ), by which the pairs of DD and of DR are multiplied.

    A is linear in cos θ between its nodes, and 1 outside them (Percival & Bianchi 2017).

    Attributes:
        theta: The rising nodes in degrees, for "DD", "DR" and perhaps "RD". A term that is missing
            is not weighted, except that RD then has the weights of DR.
        values: A at those nodes.
    """

    theta: dict[str, Floats]
    values: dict[str, Floats]

    def __post_init__(self) -> None:
        if self.theta.keys() != self.values.keys() or not self.theta.keys() <= {"DD", "DR", "RD"}:
            raise InputError(
                "angular weights need theta and values for each of DD, DR and RD alone"
            )
        for term, nodes in self.theta.items():
            theta, values = np.asarray(nodes), np.asarray(self.values[term])
            if theta.ndim != 1 or len(theta) < 2 or values.shape != theta.shape:
                raise InputError("angular weights need two or more angles, each with one weight")
            for valid, fault in (
                ((theta >= 0) & (theta <= 180), "θ must lie between 0 and 180 degrees"),
                (np.diff(theta, prepend=-1) > 0, "θ must rise"),
                (np.isfinite(values) & (values >= 0), "a weight must be finite and not negative"),
            ):
                if not valid.all():
                    raise InputError(f"angular weights, row {np.argmin(valid) + 1}: {fault}")


class Angular(NamedTuple):
    """The factor on each pair of one count, as the counting kernel takes it. Angles are in radians.

    With `change_only`, the count holds the factor minus 1, and so needs only pairs at small θ.
    """

    cut: float = 0.0
    nodes: Floats = np.empty(0)
    values: Floats = np.empty(0)
    change_only: bool = False


@dataclass(frozen=True, eq=False)
class Weighting:
    """The θ cut, in degrees, and the angular upweights of a measurement. Either may be missing."""

    theta_cut: float | None = None
    upweights: AngularWeights | None = None

    def __bool__(self) -> bool:
        return bool(self.theta_cut or self.upweights)

    def factor(self, term: str) -> Angular:
        """Returns the factor for a term, such as "DR" or "DR_change"."""
        factor = Angular(np.radians(self.theta_cut or 0), change_only=term.endswith(CHANGE))
        name, table = term[:2].replace("S", "R"), self.upweights
        if (
            table
            and (name := "DR" if name == "RD" and name not in table.theta else name) in table.theta
        ):
            return factor._replace(nodes=np.radians(table.theta[name]), values=table.values[name])
        return factor


def as_theta_cut(value: Any) -> float | None:
    """Returns the cut in degrees, or None for no cut."""
    if value is None:
        return None
    if isinstance(value, str):
        raise InputError(f"theta_cut must be a number of degrees, and not the text {value!r}")
    if (degrees := positive(in_unit(value, ANGLE, "theta_cut"), "theta_cut", or_zero=True)) >= 90:
        raise InputError(f"theta_cut is in degrees, and must be below 90, not {degrees:g}")
    return degrees or None
