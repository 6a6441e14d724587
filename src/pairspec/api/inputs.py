"""Turns what a caller gives as data and randoms into checked catalogues."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pairspec.base import Floats, InputError
from pairspec.catalog import Catalog
from pairspec.counting import Layout, check_countable, default_subsets
from pairspec.counting.options import CountOptions, Points, box_of, check_geometry, given_names
from pairspec.estimators import Estimator, layout_settings


def layout_for(estimators: Sequence[Estimator[Any]], options: CountOptions) -> Layout:
    """Returns the layout of one count that suits all the `estimators`."""
    los, box, orders = options.get("los"), box_of(options), options.get("mu_orders")
    return Layout.for_request(**layout_settings(estimators), los=los, box=box, orders=orders)


def checked_catalogs(
    data: Points, randoms: Points | None, layout: Layout, options: CountOptions
) -> dict[str, Catalog]:
    """Returns the catalogues by role: data, randoms, data2 and randoms2, as far as given."""
    check_geometry(given_names(randoms, options))
    inputs = {"data": data, "randoms": randoms}
    inputs |= {"data2": options.get("data2"), "randoms2": options.get("randoms2")}
    catalogs = {role: _as_catalog(x, role) for role, x in inputs.items() if x is not None}
    for role, catalog in catalogs.items():
        check_countable(role, catalog, layout)
    return catalogs


def subsets_for(catalogs: Mapping[str, Catalog], options: CountOptions) -> int:
    """Returns the number of subsets that the user gave, or else the default for these sizes."""
    if (subsets := options.get("subsets")) is not None:
        return subsets
    tracers = [role.removeprefix("data") for role in catalogs if role.startswith("data")]
    ratios = [len(catalogs[f"randoms{x}"]) / len(catalogs[f"data{x}"]) for x in tracers]
    return default_subsets(*ratios)


def _as_catalog(points: Points, name: str) -> Catalog:
    if isinstance(points, Catalog):
        return points
    if isinstance(points, str | os.PathLike):
        raise InputError(f"{name} must be a Catalog or an array; read files with read_catalog")
    array: Floats = np.asanyarray(points)
    if array.ndim == 2 and array.shape[1] == 4:
        return Catalog(array[:, :3], array[:, 3], name=name)
    return Catalog(array, name=name)
