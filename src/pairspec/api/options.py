"""The keywords and the catalogues that all measurements take, and their checks."""

import os
from collections.abc import Mapping
from typing import TypeAlias, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from pairspec.base import Floats, InputError, positive
from pairspec.catalog import Box, Catalog, as_box
from pairspec.counting import Layout, Progress, check_countable, default_subsets

Points: TypeAlias = Catalog | ArrayLike


class CountOptions(TypedDict, total=False):
    """The keywords that say what is counted and how; see `power_spectrum`."""

    box: str | ArrayLike | None
    data2: Points | None
    randoms2: Points | None
    los: str | None
    subsets: int | None
    seed: int | None
    graded: bool | None
    mesh: bool | None
    mesh_cell: float | None
    mu_orders: int | None
    threads: int | None
    isa: str | None
    progress: bool | Progress


def box_of(options: CountOptions) -> Box | None:
    return None if (sides := options.get("box")) is None else as_box(sides)


def check_options(randoms: Points | None, options: CountOptions) -> set[str]:
    """The names of those that are given."""
    if unknown := options.keys() - CountOptions.__optional_keys__:
        raise TypeError(f"unexpected keyword arguments: {', '.join(sorted(unknown))}")
    if (cell := options.get("mesh_cell")) is not None:
        positive(cell, "mesh_cell")
    flags = {flag: options.get(flag) or None for flag in ("graded", "mesh")}
    given = {"randoms": randoms, **options, **flags}
    return {name for name, value in given.items() if value is not None}


def checked_catalogs(
    data: Points, randoms: Points | None, layout: Layout, options: CountOptions
) -> dict[str, Catalog]:
    """By role."""
    check_geometry(check_options(randoms, options))
    inputs = {"data": data, "randoms": randoms}
    inputs |= {"data2": options.get("data2"), "randoms2": options.get("randoms2")}
    catalogs = {role: _as_catalog(x, role) for role, x in inputs.items() if x is not None}
    for role, catalog in catalogs.items():
        check_countable(role, catalog, layout)
    return catalogs


def subsets_for(catalogs: Mapping[str, Catalog], options: CountOptions) -> int:
    if (subsets := options.get("subsets")) is not None:
        return subsets
    tracers = [role.removeprefix("data") for role in catalogs if role.startswith("data")]
    return default_subsets(
        *(len(catalogs[f"randoms{x}"]) / len(catalogs[f"data{x}"]) for x in tracers)
    )


def check_geometry(given: set[str]) -> None:
    """Refuses sets of inputs that leave the geometry open, or give it twice."""
    if ("box" in given) == ("randoms" in given):
        raise InputError("give either randoms, for a survey, or the size of a periodic box")
    if {"box", "graded"} <= given:
        raise InputError("a periodic box has no randoms to grade")
    check_mesh_options(given)
    if "box" in given and "randoms2" in given:
        raise InputError("a periodic box needs no randoms2")
    if "randoms" in given and ("data2" in given) != ("randoms2" in given):
        raise InputError(
            "in a survey data2 and randoms2 go together; if the tracers share their selection, "
            "give the same randoms for both"
        )


def check_mesh_options(given: set[str]) -> None:
    """Refuses what a mesh cannot go with. The names are those of the options that are given."""
    if "jackknife" in given and given & {"mesh", "mesh_cell"}:
        raise InputError(
            "a jackknife counts DR region by region, and takes no mesh: leave mesh out. The alpha "
            "that is fitted to it can then be given to a theory covariance with a mesh"
        )
    if "mesh_cell" in given and "mesh" not in given:
        raise InputError("mesh_cell is the cell of a mesh, so it needs mesh too")
    if {"mesh", "box"} <= given:
        raise InputError(
            "mesh is for a survey's randoms, and a periodic box has none: leave mesh out"
        )
    if {"mesh", "graded"} <= given:
        raise InputError("give mesh or graded, not both: with a mesh there is no DR count to grade")


def _as_catalog(points: Points, name: str) -> Catalog:
    if isinstance(points, Catalog):
        return points
    if isinstance(points, str | os.PathLike):
        raise InputError(f"{name} must be a Catalog or an array; read files with read_catalog")
    array: Floats = np.asanyarray(points)
    if array.ndim == 2 and array.shape[1] == 4:
        return Catalog(array[:, :3], array[:, 3], name=name)
    return Catalog(array, name=name)
