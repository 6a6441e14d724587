"""Measures the sizes of one member, from which the cost of every job is estimated."""

import math
from collections.abc import Callable, Mapping
from typing import NotRequired, TypeAlias, TypedDict, TypeVar

from pairspec.base import InputError, log
from pairspec.catalog import Catalog
from pairspec.catalog.box import Box, box_from
from pairspec.counting import Layout
from pairspec.counting.tree import sort
from pairspec.files.catalogs import outline, read_with_conversions
from pairspec.mesh.choice import check_memory, finest_grid
from pairspec.mesh.given_grid import check_nyquist
from pairspec.mesh.grid import outline_of, sample_of
from pairspec.mesh.join import NO_POINTS, Region
from pairspec.plan import Method
from pairspec.plan.mesh_triples import bytes_for, shells_for
from pairspec.reconstruction.periodic_mesh import PeriodicMesh
from pairspec.workflow.config import Config
from pairspec.workflow.suite import OBSERVED, Member, Paths
from pairspec.workflow.wording import naming_keys, with_config_keys

Value = TypeVar("Value")
Layouts: TypeAlias = Mapping[Method, Layout]  # of the counts that are in use

_MOST_RANDOMS = 1_000_000  # are kept in memory to describe a footprint


class CatalogSize(TypedDict):
    """The catalogue sizes of one tracer in one region.

    Attributes:
        data: The number of galaxies.
        randoms: The number of randoms, which is 0 in a periodic box.
        neighbours: The mean number of galaxies within the largest counted radius of a galaxy.
        cells: The largest number of mesh cells. It is present only if a mesh is used.
        shifted: The number of shifted randoms, which is missing in older manifests.
        flow_cells: The number of mesh cells of the reconstruction, if there is one.
        grid: The shape of the data, if they are a grid.
        shell_bytes: The memory of the meshes of each bispectrum without R0, by name.
        stated: Those of "data" and "randoms" whose points depend on what their files state.
    """

    data: int
    randoms: int
    neighbours: float
    cells: NotRequired[int]
    shifted: NotRequired[int]
    flow_cells: NotRequired[int]
    grid: NotRequired[list[int]]
    shell_bytes: NotRequired[dict[str, float]]
    stated: NotRequired[list[str]]


def measure_sizes(
    config: Config, members: Mapping[str, Member], region: str, layouts: Layouts, memory: float
) -> dict[str, CatalogSize]:
    """Returns the catalogue sizes in one region, by the role of the data ("data" or "data2").

    They come from the first member that can be read. If none can be read, no job could succeed, so
    the first error is raised. A mesh that needs more than `memory` bytes is an error too.
    """

    def sizes(observed: bool, member: Member) -> dict[str, CatalogSize]:
        return {
            "data" + tracer: _size_of(config, observed, member[region], tracer, layouts, memory)
            for tracer in config.tracers_in_use()
        }

    typical, errors = _of_first_member(config, members, sizes)
    for fault in errors:
        log.warning("warning: a job will fail: %s", with_config_keys(str(fault)))
    return typical


def try_other_files(config: Config, members: Mapping[str, Member]) -> None:
    """Opens the parent samples, and the first mock beside an observed catalogue, to warn early."""
    has_data = config.catalogs.data is not None
    for index, member in enumerate(list(members.values())[: 1 + has_data]):
        files, observed = next(iter(member.values())), has_data and not index
        for role in files.keys() & {"parent", "parent2", *["data"] * index}:
            try:
                outline(files[role], config.recipe(observed, role))
            except InputError as error:
                hint = "; options of the observed catalogue alone go in for_data" * (role == "data")
                log.warning("warning: a job will fail: %s%s", with_config_keys(str(error)), hint)


def stated_box(config: Config, members: Mapping[str, Member]) -> Box:
    """Returns the box that the first readable member states. Each job checks its own member."""

    def box(observed: bool, member: Member) -> Box:
        paths = member[""]["data"]
        return box_from(outline(paths, config.recipe(observed, "data")).box, paths[0])

    return _of_first_member(config, members, box)[0]


def regions_for_join(config: Config, members: Mapping[str, Member]) -> list[Region]:
    """Describes the first readable member to `choose_join`."""

    def region(observed: bool, files: Paths) -> Region:
        roles = ["data" + tracer for tracer in config.tracers_in_use()]
        recipes = {role: config.recipe(observed, role) for role in roles}
        if config.catalogs.box:
            each = [outline(files[role], recipes[role]) for role in roles]
            return Region([x.rows for x in each], None, any(x.grid for x in each))
        sizes = [len(read_with_conversions(files[role], recipes[role])[0]) for role in roles]
        randoms = [some_of(observed, files, x.replace("data", "randoms")) for x in roles]
        return Region.of_survey(sizes, randoms)

    def some_of(observed: bool, files: Paths, role: str) -> Catalog:
        recipe = config.recipe(observed, role)
        recipe.subsample *= min(_MOST_RANDOMS / max(outline(files[role], recipe).rows, 1), 1)
        return read_with_conversions(files[role], recipe)[0]

    def regions(observed: bool, member: Member) -> list[Region]:
        return [region(observed, files) for files in member.values()]

    return _of_first_member(config, members, regions)[0]


def _of_first_member(
    config: Config, members: Mapping[str, Member], read: Callable[[bool, Member], Value]
) -> tuple[Value, list[InputError]]:
    """Returns `read(is observed, member)` of the first readable member, and earlier errors."""
    errors: list[InputError] = []
    for id_, member in members.items():
        try:
            return read(id_ == OBSERVED and config.catalogs.data is not None, member), errors
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _size_of(
    config: Config, observed: bool, files: Paths, tracer: str, layouts: Layouts, memory: float
) -> CatalogSize:
    """Finds the catalogue sizes of one tracer, whose `tracer` suffix is "" or "2"."""
    paths, radius = files["data" + tracer], max(x.radius for x in layouts.values())
    kinds = ["data"] if config.catalogs.box else ["data", "randoms"]
    recipes = {kind: config.recipe(observed, kind + tracer) for kind in kinds}
    outlines = {kind: outline(files[kind + tracer], recipes[kind]) for kind in kinds}
    stated = [kind for kind in kinds if outlines[kind].depends_on_statements]
    role = "shifted" + tracer
    shifted = outline(files[role], config.recipe(observed, role)).rows if role in files else 0
    typical = CatalogSize(data=0, randoms=0, neighbours=0, stated=stated, shifted=shifted)
    if box := config.catalogs.box:  # a box may be huge, and its number of rows is enough
        size = outlines["data"].rows
        neighbours = size * 4 / 3 * math.pi * radius**3 / math.prod(box)
        typical |= {"data": size, "neighbours": neighbours}
        if shape := outlines["data"].grid:
            _check_grid(config, paths[0], shape, int(tracer or 1))
            typical["grid"] = list(shape)
        return _with_reconstruction(
            _with_shells(typical, config, None, memory), config, tracer, None, memory
        )
    randoms = outlines["randoms"].rows
    data, _ = read_with_conversions(paths, recipes["data"])
    tree = sort(data, None).probed(radius, None)
    neighbours = max(float(tree.neighbours[:, 0].mean()), 0)
    typical |= {"data": len(data), "randoms": randoms, "neighbours": neighbours}
    for layout in (x for method, x in layouts.items() if method.dr == "mesh"):
        points = sample_of([tree])  # the data cover the randoms' footprint, and are quicker to read
        grid = finest_grid(points, layout, randoms, config.mesh_cell)
        check_memory(grid, points, layout, 1, memory)
        typical["cells"] = max(grid.size, typical.get("cells", 0))
    typical = _with_shells(typical, config, data, memory)
    return _with_reconstruction(typical, config, tracer, data, memory)


def _with_shells(
    typical: CatalogSize, config: Config, data: Catalog | None, memory: float
) -> CatalogSize:
    """Adds the meshes of the bispectra without R0. A survey's `data` stand in for its randoms."""
    sizes = {}
    for name, layout in config.shell_layouts.items():
        with naming_keys(f"bispectra.{name}"):
            is_empty = layout.box and layout.bins[0, 1] <= (least := 2 * math.pi / max(layout.box))
            if is_empty and (config.covariances or config.exports):
                raise InputError(
                    "the first bin holds no mode of the box, so it has no covariance and no "
                    f"window. Leave out the bins below 2π/L = {least:.3g}"
                )
            points = data and outline_of([data.positions])
            sizes[name] = bytes_for(layout, shells_for(layout, points, memory))
    return typical | {"shell_bytes": sizes} if sizes else typical


def _check_grid(config: Config, name: str, shape: tuple[int, ...], tracer: int) -> None:
    """Refuses what a grid cannot give, before any job runs."""
    own = [
        x for x, y in config.requests.items() if tracer in config.tracers_of(y) and not y.is_on_mesh
    ]
    if config.covariances or config.reconstruction or {*own} - config.joined_requests.keys():
        raise InputError(f"{name}: {NO_POINTS}. Its covariance can only be that of mocks")
    for request in own if config.catalogs.sides and not config.stretch else ():
        check_nyquist(name, shape, config.catalogs.box, config.joined_requests[request].k_needed)


def _with_reconstruction(
    typical: CatalogSize, config: Config, tracer: str, data: Catalog | None, memory: float
) -> CatalogSize:
    """Adds the sizes of any reconstruction. A survey's `data` stand in for its randoms."""
    if not config.reconstruction:
        return typical
    settings = config.reconstruction.settings(tracer)
    mesh = PeriodicMesh.holding(data, config.catalogs.sides, settings.smoothing, 1, memory)
    shifted = typical["randoms"] or settings.randoms_for(typical["data"])
    return typical | {"shifted": shifted, "flow_cells": mesh.lattice.size}
