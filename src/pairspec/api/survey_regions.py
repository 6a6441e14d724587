"""Turns the inputs of a survey that has several regions into the inputs of each region."""

import os
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, TypeAlias

from pairspec.base import InputError
from pairspec.options import Option

SurveyRegions: TypeAlias = Annotated[
    str | Sequence[str] | None,
    Option(
        "The names of the parts of the survey that are counted apart, such as NGC,SGC. Each "
        "catalogue's path then needs {region}.",
        "NAMES",
    ),
]

CATALOGS = tuple(kind + x for kind in ("data", "randoms", "shifted") for x in ("", "2"))
_MAY_BE_SHARED = ("bitweights", "angular_weights")


def by_region(inputs: Mapping[str, Any], regions: SurveyRegions) -> dict[str, Any]:
    """Returns the `inputs`, which are catalogues and options by keyword, for each region.

    Without `regions` there is one region, whose name is empty.
    """
    if regions is None:
        return {"": dict(inputs)}
    names = [x.strip() for x in regions.split(",")] if isinstance(regions, str) else regions
    is_list = isinstance(names, list | tuple) and all(x and isinstance(x, str) for x in names)
    if not (is_list and names and len(set(names)) == len(names)):
        raise InputError(f"survey_regions must be distinct names such as NGC,SGC, not {regions!r}")
    if inputs.get("box") is not None:
        raise InputError("survey_regions are parts of a survey, and a periodic box has none")
    each = {name: dict(inputs) for name in names}
    for key in (x for x in (*CATALOGS, *_MAY_BE_SHARED) if inputs.get(x) is not None):
        for name in names:
            if (own := _of_region(inputs[key], name)) is not None:
                each[name][key] = own
            elif key in CATALOGS:
                raise InputError(
                    f"{key} has nothing for the region {name}: with survey_regions each of its "
                    "paths needs {region}. In Python it may also be a mapping from those names"
                )
    return each


def _of_region(value: Any, name: str) -> Any:
    """Returns one region's part of a mapping, a path or a list of paths, or None if it has none."""
    if isinstance(value, Mapping):
        return value.get(name)
    if isinstance(value, str | os.PathLike):
        path = os.fspath(value)
        return path.replace("{region}", name) if "{region}" in path else None
    if isinstance(value, list | tuple) and all(isinstance(x, str | os.PathLike) for x in value):
        paths = [_of_region(x, name) for x in value]
        return paths if all(paths) else None
    return None
