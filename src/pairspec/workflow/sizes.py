"""Measures the sizes of one sample, from which the cost of every job is estimated."""

import math
from collections.abc import Mapping
from typing import NotRequired, TypedDict

from pairspec.base import InputError, log
from pairspec.counting import Layout
from pairspec.counting.tree import sort
from pairspec.files.catalogs import count_rows, read_with_conversions
from pairspec.files.recipe import Recipe
from pairspec.mesh.choice import check_memory, finest_grid
from pairspec.mesh.grid import sample_of
from pairspec.workflow.config import Config
from pairspec.workflow.suite import OBSERVED, Paths, Sample


class CatalogSize(TypedDict):
    """The catalogue sizes of one tracer in one region.

    Attributes:
        data: The number of galaxies.
        randoms: The number of randoms, which is 0 in a periodic box.
        neighbours: The mean number of galaxies within the layout's radius of a galaxy.
        cells: The largest number of mesh cells. It is present only if a mesh is used.
    """

    data: int
    randoms: int
    neighbours: float
    cells: NotRequired[int]


def measure_sizes(
    config: Config, samples: Mapping[str, Sample], region: str, layout: Layout, memory: float
) -> dict[str, CatalogSize]:
    """Returns the catalogue sizes in one region, by the role of the data ("data" or "data2").

    They come from the first sample that can be read. If none can be read, no job could succeed, so
    the first error is raised. A mesh that needs more than `memory` bytes is an error too.
    """
    errors = []
    for id_, sample in samples.items():
        observed = id_ == OBSERVED and config.catalogs.data is not None
        try:
            typical = {
                "data" + tracer: _size_of(config, observed, sample[region], tracer, layout, memory)
                for tracer in config.tracers_in_use()
            }
        except InputError as error:
            errors.append(error)
        else:
            for fault in errors:
                log.warning("warning: a job will fail: %s", fault)
            return typical
    raise errors[0]


def _size_of(
    config: Config, observed: bool, files: Paths, tracer: str, layout: Layout, memory: float
) -> CatalogSize:
    """Finds the catalogue sizes of one tracer, whose `tracer` suffix is "" or "2"."""
    paths, radius = files["data" + tracer], layout.radius
    recipes = [Recipe(config.cosmology, config.reading(observed, x)) for x in (False, True)]
    if box := config.catalogs.box:  # a box may be huge, and its number of rows is enough
        size = sum(count_rows(path, recipes[0]) for path in paths)
        neighbours = size * 4 / 3 * math.pi * radius**3 / math.prod(box)
        return CatalogSize(data=size, randoms=0, neighbours=neighbours)
    randoms = sum(count_rows(path, recipes[1]) for path in files["randoms" + tracer])
    data, _ = read_with_conversions(paths, recipes[0])
    tree = sort(data, None).probed(radius, None)
    neighbours = float(tree.neighbours[:, 0].mean())
    typical = CatalogSize(data=len(data), randoms=randoms, neighbours=max(neighbours, 0))
    if config.mesh:  # the data cover the same footprint as the randoms, and are quicker to read
        grid = finest_grid(points := sample_of([tree]), layout, randoms, config.mesh_cell)
        check_memory(grid, points, layout, 1, memory)
        typical["cells"] = grid.size
    return typical
