"""Turns what a caller gives as data and randoms into checked catalogues."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pairspec.base import InputError, warn
from pairspec.catalog import Catalog
from pairspec.catalog.box import AUTO, as_box_or_auto, box_from
from pairspec.counting import Layout, check_countable, default_subsets
from pairspec.counting.options import CountOptions, Points, box_of, check_geometry, given_names
from pairspec.estimators import Estimator, layout_settings
from pairspec.files.catalogs import is_readable, read_with_conversions
from pairspec.files.columns import is_column_name
from pairspec.files.lookalikes import sky_columns
from pairspec.files.recipe import Recipe
from pairspec.files.table import unit_in_label
from pairspec.units import LENGTH, in_unit


def with_stated_box(data: Points, options: CountOptions) -> tuple[Points, CountOptions]:
    """Replaces the box "auto" by the one that the data state. For that, the data are read."""
    if (box := options.get("box")) is None or as_box_or_auto(box) != AUTO:
        return data, options
    catalog = _as_catalog(data, "data", options)
    return catalog, {**options, "box": box_from(catalog.stated_box, catalog.name)}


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
    catalogs = {role: _as_catalog(x, role, options) for role, x in inputs.items() if x is not None}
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


def _as_catalog(points: Points, role: str, options: CountOptions) -> Catalog:
    """Turns what a caller gave into a Catalog. A table is read as `read_catalog` would read it."""
    if isinstance(points, Catalog):
        return points
    box = None if (sides := options.get("box")) is None else as_box_or_auto(sides)
    if is_readable(points) and not _is_matrix_with_labels(points, role):
        recipe = Recipe(None, {"randoms": role.startswith("randoms")}, box)
        try:
            return read_with_conversions(points, recipe, options.get("progress", False), role)[0]
        except InputError as error:
            hint = ". In Python, such options are keywords of read_catalog" * ("--" in str(error))
            raise InputError(f"{error}{hint}") from None

    array: Any = np.asanyarray(
        in_unit(points, LENGTH, role) if isinstance(points, list) else points
    )
    if array.ndim == 2 and array.shape[1] == 4:
        catalog = Catalog(array[:, :3], array[:, 3], name=role)
    else:
        catalog = Catalog(array, name=role)
    if box is None and len(catalog) > 2 and (likeness := sky_columns(catalog.positions, False)):
        warn(
            f"{role} is read as x, y, z, but its values look like {likeness.words}; if so, use "
            f"read_catalog({role}, columns={likeness.roles!r}), and if not, Catalog({role})"
        )
    return catalog


def _is_matrix_with_labels(points: Any, role: str) -> bool:
    """Says whether a data frame has three or four columns, whose names mean nothing to us.

    Such a frame is taken as an array of x, y, z and a weight, with a warning.
    """
    if not hasattr(points, "to_numpy") or np.shape(points)[1:] not in ((3,), (4,)):
        return False
    labels = [str(label) for label in points.columns]
    if any(is_column_name(x, ()) or unit_in_label(x) for x in labels):
        return False
    roles = "x y z w"[: 2 * len(labels) - 1]
    warn(f"{role}: the columns {' '.join(labels)} are read as {roles}; to choose, use read_catalog")
    return True
