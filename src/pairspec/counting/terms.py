"""The terms of the estimator, such as DD and DR: their names, and what all counts of them share.

The letters are D for the data, R for the randoms, and S for the shifted randoms of a reconstructed
catalogue. With shifted randoms, S takes the place of R in the numerator.
"""

import math
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from pairspec.base import InputError
from pairspec.catalog import CatalogSummary
from pairspec.counting.histogram import BinLayout, Histogram
from pairspec.counting.layout import Layout
from pairspec.counting.moment_table import MomentTable
from pairspec.counting.sums import added, check_whole

Table = TypeVar("Table", MomentTable, Histogram)

_ROLES = {"D": "data", "R": "randoms", "S": "shifted"}


@dataclass(frozen=True, eq=False)
class Terms(Generic[Table]):
    """The counted terms of one measurement. `PairCounts` explains the fields."""

    tables: dict[str, Table]
    coverage: dict[str, float]
    catalogs: dict[str, CatalogSummary]
    theta_cut: float | None = field(default=None, kw_only=True)
    upweighted: bool | None = field(default=None, kw_only=True)

    @property
    def is_cross(self) -> bool:
        """Whether these are counts of one tracer with a second tracer."""
        return any(role.endswith("2") for role in self.catalogs)

    @property
    def is_shifted(self) -> bool:
        """Whether shifted randoms take the place of the randoms in the numerator."""
        return "shifted" in self.catalogs

    @property
    def has_values(self) -> bool:
        return any(x.mean_value for x in self.catalogs.values())

    @property
    def value_scale(self) -> float:
        """The product of the two mean values, by which the tables are divided."""
        roles = "data", "data" + "2" * self.is_cross
        return math.prod(self.catalogs[x].mean_value or 1 for x in roles) if self.has_values else 1

    @property
    def treatments(self) -> tuple[str, ...]:
        """Those of "bitweights", "angular_weights" and "shifted" that were used."""
        used = {"bitweights": any(x.pip for x in self.catalogs.values())}
        used |= {"angular_weights": bool(self.upweighted), "shifted": self.is_shifted}
        return tuple(name for name, is_used in used.items() if is_used)

    def whole(self, term: str) -> Table:
        """Returns the table of a term. Raises `InputError` if a part of it is missing."""
        check_whole(self.coverage, term)
        return self.tables[term]

    def _added(self, other: "Terms[Table]") -> dict[str, Any]:
        """Returns the fields of this class for the sum of two counts, or refuses the sum."""
        if self.theta_cut != other.theta_cut:
            raise InputError("counts with different values of theta_cut cannot be added")
        for role in self.catalogs.keys() & other.catalogs.keys():
            if self.catalogs[role].fingerprint != other.catalogs[role].fingerprint:
                raise InputError(f"these counts come from different versions of the {role}")
        return {
            "tables": added(self.tables, other.tables),
            "coverage": added(self.coverage, other.coverage),
            "catalogs": self.catalogs | other.catalogs,
            "theta_cut": self.theta_cut,
            "upweighted": self.upweighted or other.upweighted,
        }


def mixed_terms_of(
    layout: Layout | BinLayout, cross: bool, shifted: bool = False
) -> tuple[str, ...]:
    """Returns the terms that pair data with randoms: DR, and RD if it differs.

    RD equals DR, as Eq. 2.12 assumes, unless there are two tracers (`cross`) or the line of sight
    points at the first point. The same holds for SD and DS.
    """
    terms = ("DS", "SD") if shifted else ("DR", "RD")
    return terms if cross or layout.los == "firstpoint" else terms[:1]


def roles_of(term: str, cross: bool) -> tuple[str, ...]:
    """Returns the roles of the catalogues that give a term's first and second points.

    For example, DR gives ("data", "randoms"), or ("data", "randoms2") with two tracers. If both
    points come from one catalogue, there is only one role.
    """
    return tuple(dict.fromkeys([_ROLES[term[0]], _ROLES[term[1]] + "2" * cross]))
