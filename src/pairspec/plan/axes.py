"""Averages the counts of one box along several lines of sight."""

import hashlib
import operator
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

from pairspec.catalog import CatalogSummary
from pairspec.counting import PairCounts


def mean_over_axes(each: Sequence[Any], axes: str) -> Any:
    """Returns counts whose estimate is the mean of theirs. They must have one layout.

    `each` has the `PairCounts` or the `BinnedCounts` of each of the `axes`.
    """
    if len(each) == 1:
        return each[0]
    first, dd = each[0], each[0].tables["DD"]
    tables = [x.tables["DD"].scaled(dd.norm / x.tables["DD"].norm) for x in each]
    catalogs = joined_summaries([x.catalogs for x in each], axes)
    mean = replace(first, tables={"DD": reduce(operator.add, tables)}, catalogs=catalogs)
    if isinstance(first, PairCounts) and first.far and first.far.modes:
        modes = [x.far.modes for x in each]
        names = ["power", "shot_noise", *["sliced"] * (modes[0].sliced is not None)]
        means = {name: sum(getattr(x, name) for x in modes) / len(each) for name in names}
        mean = replace(mean, far=replace(first.far, modes=replace(modes[0], **means)))
    return mean


def joined_summaries(
    each: Sequence[Mapping[str, CatalogSummary]], axes: str
) -> dict[str, CatalogSummary]:
    """Returns the summaries of a mean over axes, by role, from those of each axis."""
    return {role: _joined([x[role] for x in each], axes) for role in each[0]}


def _joined(summaries: Sequence[CatalogSummary], axes: str) -> CatalogSummary:
    digest = hashlib.sha256("".join(x.fingerprint for x in summaries).encode())
    return replace(summaries[0], fingerprint=digest.hexdigest(), axes=axes)
