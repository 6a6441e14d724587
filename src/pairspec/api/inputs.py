"""Turns what a caller gives as data and randoms into checked catalogues."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from pairspec.api.views import View, ViewInputs
from pairspec.base import InputError, log, warn
from pairspec.catalog import Box, Catalog
from pairspec.catalog.box import AUTO, as_box_or_auto, box_from
from pairspec.catalog.points import catalogs_among, is_in_sequence, joined, rsd_axis_among
from pairspec.counting import Engine, Join, Layout, Weighting, check_countable
from pairspec.counting.checks import check_rsd_axis
from pairspec.counting.options import CountOptions, Points, check_geometry, given_names
from pairspec.estimators import Joined, Measurement, layout_settings
from pairspec.estimators.joining import choose_for, far_pairs_of
from pairspec.files import load
from pairspec.files.angular_files import as_upweights
from pairspec.files.catalogs import Unread, is_readable, read_with_conversions
from pairspec.files.columns import UnclearColumnsError
from pairspec.files.grids import refuse_grid
from pairspec.files.lookalikes import sky_columns
from pairspec.files.read_options import check_second_weights, options_for_role
from pairspec.files.recipe import Recipe
from pairspec.memory import available_memory
from pairspec.mesh.join import Region
from pairspec.mesh.resolution import check_resolution
from pairspec.plan import Inputs, Method, resolve
from pairspec.progress import progress_display
from pairspec.threads import thread_count
from pairspec.units import LENGTH, in_unit

_HINT = ". In Python, such options are keywords of read_catalog"


def with_stated_box(data: Points, options: CountOptions) -> tuple[Points, CountOptions]:
    """Replaces the box "auto" by the one that the data state. For that, the data are read."""
    if (box := options.get("box")) is None or as_box_or_auto(box) != AUTO:
        return data, options
    catalog = as_catalog(data, "data", options)
    sides = box_from(catalog.stated_box, catalog.name)
    is_plain = all(x is None for x in _extras("data", options))
    return catalog if is_plain else data, {**options, "box": sides}


def method_for(
    request: Collection[str], data: Points, randoms: Points | None, options: CountOptions
) -> Method:
    """Returns the method of a request that has these features, or refuses it."""
    given: dict[str, Any] = {**options, "randoms": randoms}
    tracers = catalogs_among(data, options.get("data2"))
    for name in ("bitweights", "values"):
        given |= {name: True} if any(getattr(x, name) is not None for x in tracers) else {}
    if given.get("box") is not None and not given.get("los"):  # the data may have one already
        given["los"] = rsd_axis_among(*tracers)
    check_geometry(given_names(given))
    method = resolve(request, given)
    for catalog in tracers:
        check_rsd_axis(catalog, method.los)
    return method


def layout_for(estimators: Sequence[Any], method: Method, options: CountOptions) -> Layout:
    """Returns the layout of one moment table that suits all the `estimators`."""
    settings = layout_settings([each.pairs(method.box) for each in estimators])
    orders = options.get("mu_orders")
    return Layout.for_request(**settings, los=method.los, box=method.box, orders=orders)


def checked_catalogs(
    data: Points, randoms: Points | None, box: Box | None, options: CountOptions
) -> dict[str, Catalog]:
    """Returns the catalogues by role, such as data, randoms2 or shifted, as far as given."""
    inputs = {"data": data, "randoms": randoms}
    inputs |= {role: options.get(role) for role in ("data2", "randoms2", "shifted", "shifted2")}
    catalogs = {role: as_catalog(x, role, options) for role, x in inputs.items() if x is not None}
    for role, catalog in catalogs.items():
        check_countable(role, catalog, box)
    return catalogs


def inputs_for(
    catalogs: Mapping[str, Any], method: Method, options: CountOptions, engine: Engine
) -> Inputs:
    """Returns the inputs of these catalogues, or of these views of a box's fields."""
    if isinstance(catalogs["data"], View):
        return ViewInputs.of(catalogs, engine, options)
    weighting = Weighting(method.theta_cut, as_upweights(options.get("angular_weights")))
    return Inputs(catalogs, method.box, engine, weighting, method.dr, options)


@contextmanager
def engine_for(options: CountOptions) -> Iterator[Engine]:
    """Gives the engine that the options ask for, and shows progress while it is in use."""
    with progress_display(options.get("progress", False)) as progress:
        yield Engine(options.get("threads"), options.get("isa"), progress)


def join_for(
    requests: Sequence[Joined[Any]], catalogs: Mapping[str, Catalog], method: Method, threads: int
) -> Join:
    """Chooses how the pairs of these catalogues are divided between the count and the meshes."""
    sizes = [len(catalog) for role, catalog in catalogs.items() if role.startswith("data")]
    randoms = [catalog for role, catalog in catalogs.items() if role.startswith("randoms")]
    has_grid = any(getattr(x, "grid", None) for x in catalogs.values())
    region = (
        Region(sizes, None, has_grid) if method.box else Region.of_survey(sizes, randoms, threads)
    )
    like = join_like((request := requests[0]).like, method)
    join = choose_for(requests, [region], method.box, available_memory(), like).join
    join = join if request.has_odd else replace(join, odd=None)  # `like` may have had odd ℓ
    source = "the far pairs come" if join.near_radius else "no pairs are counted: all bins come"
    log.info("%s from a mesh that reaches k = %.3g", source, join.k_mesh)
    if request.longest == np.inf:
        check_resolution(join, request.k_bins, method.box is not None)
    return join


def join_like(like: Any, method: Method) -> Join | None:
    """Returns the join of a result or of its file, for a measurement that has this `method`."""
    if like is None:
        return None
    result = like if isinstance(like, Measurement) else load(like)
    if not (isinstance(result, Measurement) and result.method.far):
        raise InputError("like must be a result whose far pairs came from meshes, or its .h5 file")
    if (result.method.box is None) != (method.box is None):
        raise InputError("like must be of a survey for a survey, and of a box for a box")
    return far_pairs_of(result.counts).join


def as_catalog(points: Points, role: str, options: CountOptions) -> Catalog:
    """Turns what a caller gave into a Catalog. A table is read as `read_catalog` would read it."""
    bits, values = _extras(role, options)
    for name, own in (("bitweights", bits), ("values", values)):
        if _is_column(own) and not is_readable(points) and str(own).strip() not in ("1", "none"):
            what = "the bits" if name == "bitweights" else "an array"
            raise InputError(f"{name} names a column, but {role} is no file or table: give {what}")
    catalog = _read(points, role, options)
    if _is_column(values) and not is_readable(points):
        catalog = catalog.changed(values=None)
    elif not (values is None or _is_column(values)):
        if isinstance(points, np.ndarray) and points.shape == (np.size(values), 4):
            values = np.asarray(values)[points[:, 3] != 0]  # those rows have been dropped
        carried = Catalog(catalog.positions, name=catalog.name, values=values).values
        catalog = catalog.changed(values=carried)
    if bits is None or _is_column(bits):
        return catalog
    if options.get("data2") is not None or catalog.bitweights:
        raise InputError(
            "give bits either in each tracer's Catalog, or for one tracer as bitweights"
        )
    columns = catalog.positions, catalog.weights, catalog.nbar
    weighted = Catalog(*columns, name=catalog.name, bitweights=bits, values=catalog.values)
    weighted.cosmology, weighted.stated_box = catalog.cosmology, catalog.stated_box
    weighted.rsd_axis, weighted.is_reconstructed = catalog.rsd_axis, catalog.is_reconstructed
    return weighted


def recipe_for(role: str, options: Mapping[str, Any]) -> Recipe:
    """Returns the recipe for a file or a table that a measurement is given without options."""
    box = None if (sides := options.get("box")) is None else as_box_or_auto(sides)
    each = zip(("bitweights", "values"), _extras(role, options), strict=True)
    return Recipe(None, options_for_role(role, {x: y for x, y in each if _is_column(y)}), box)


def _extras(role: str, options: Mapping[str, Any]) -> tuple[Any, Any]:
    """Returns the options `bitweights` and `values` of a role. An array is for the first tracer."""
    bits, values, second = (options.get(x) for x in ("bitweights", "values", "values2"))
    if second is not None and options.get("data2") is None:
        check_second_weights({"values2": second}, has_second=False)
    if role == "data2":
        values = values if second is None and _is_column(values) else second
    return (bits, values) if role.startswith("data") else (None, None)


def _is_column(given: Any) -> bool:
    """Says whether an option names columns, and is not an array."""
    has_names = isinstance(given, list | tuple) and bool(given) and isinstance(given[0], str)
    return has_names or isinstance(given, str | int)


def _read(points: Points, role: str, options: CountOptions) -> Catalog:
    if isinstance(points, Catalog):
        return points
    if hasattr(points, "_geometry"):
        raise InputError(f"{role} is a BoxField, which serves only measurements in its box")
    shown, threads = options.get("progress", False), options.get("threads")
    if isinstance(points, Unread):
        return read_with_conversions(*points, shown, role, threads)[0].lean(thread_count(threads))
    if isinstance(points, list | tuple) and points and isinstance(points[0], Catalog):
        return joined([_read(x, role, options) for x in points])
    refuse_grid(points if isinstance(points, np.ndarray) else None, None)
    box = options.get("box")
    if is_readable(points):
        try:
            return read_with_conversions(points, recipe_for(role, options), shown, role, threads)[0]
        except UnclearColumnsError as error:
            if not _is_matrix(points):
                raise InputError(f"{error}{_HINT}") from None
            warn(f"{error}{_HINT}. Here its columns are read in sequence, as x, y, z and a weight")
        except InputError as error:
            raise InputError(f"{error}{_HINT * ('--' in str(error))}") from None

    is_list = isinstance(points, list | tuple)
    if isinstance(points, list | tuple) and points and np.ndim(points[0]) > 1:
        raise InputError(f"{role} is a list of arrays: to join them, make each a Catalog")
    array: Any = np.asanyarray(in_unit(points, LENGTH, role) if is_list else points)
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


def _is_matrix(points: Any) -> bool:
    """Says whether a data frame, whose names are unclear, can be taken as an array."""
    is_frame = hasattr(points, "columns") and not hasattr(points, "colnames")
    return is_frame and getattr(points, "shape", ())[1:] in ((3,), (4,)) and is_in_sequence(points)
