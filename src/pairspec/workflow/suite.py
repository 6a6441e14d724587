"""Finds the files of each member. A member is one mock, or the observed catalogue."""

import glob
import os
import re
from pathlib import Path
from typing import TypeAlias

from pairspec.base import InputError
from pairspec.files.suites import read_suite
from pairspec.workflow.config import Catalogs
from pairspec.workflow.config.catalogs import COMPANIONS, WHOLE_SKY

OBSERVED = "data"  # the id of the observed catalogue

Paths: TypeAlias = dict[str, list[str]]  # by role
Member: TypeAlias = dict[str, Paths]  # by region


def find_members(catalogs: Catalogs) -> dict[str, Member]:
    """Returns the members by id, with the observed catalogue first. Files need not exist yet."""
    members = {}
    if catalogs.data:
        data = {"data": catalogs.data, "data2": catalogs.data2 or []}
        members[OBSERVED] = _member(catalogs.observed(), OBSERVED, data)
    if catalogs.mocks:
        mocks = _listed(catalogs) if catalogs.is_table else _matched(catalogs, members)
        if OBSERVED in members.keys() & mocks:
            raise InputError(f"catalogs.mocks: the id {OBSERVED} is reserved for catalogs.data")
        members |= mocks
    return members


def check_observed(catalogs: Catalogs, members: dict[str, Member]) -> None:
    """Checks that the files of the observed catalogue exist.

    The files of mocks are not checked: if one is missing, only the jobs of that mock fail.
    """
    for role, path in files_of(members[OBSERVED]) if catalogs.data else ():
        if not Path(path).is_file():
            raise InputError(f"catalogs.{role}: there is no file {path}")


def _member(catalogs: Catalogs, id_: str, own: Paths) -> Member:
    """Returns the paths of one member, with {id} and {region} filled in.

    `own` holds the member's own paths, by role. Unless it has randoms or other `COMPANIONS`,
    those of `catalogs` are used.
    """
    roles = {role: getattr(catalogs, role) for role in COMPANIONS} | own
    roles = {role: paths for role, paths in roles.items() if any(paths)}

    def filled(path: str, region: str) -> str:
        values = {"{id}": id_, "{region}": region}
        return re.sub(r"\{(id|region)\}", lambda field: values[field[0]], path)

    return {
        region: {role: [filled(path, region) for path in paths] for role, paths in roles.items()}
        for region in catalogs.regions or [""]
    }


def files_of(member: Member) -> list[tuple[str, str]]:
    """Returns the role and the path of every file of a member."""
    return [(role, x) for roles in member.values() for role, paths in roles.items() for x in paths]


def _matched(catalogs: Catalogs, observed: dict[str, Member]) -> dict[str, Member]:
    """Returns the mocks whose files match the pattern `catalogs.mocks`, by id.

    If `catalogs.ids` is given, it lists the mocks and no files are searched for. Otherwise the
    files of the `observed` catalogue are never taken for mocks.
    """
    own = {"data": catalogs.mocks or [], "data2": catalogs.mocks2 or []}
    pattern = own["data"][0]  # the first path of a list finds the ids
    if catalogs.ids:
        return {id_: _member(catalogs, id_, own) for id_ in catalogs.ids}
    ids: set[str] = set()
    for region in catalogs.regions or [""]:
        first, *rest = pieces = pattern.replace("{region}", region).split("{id}")
        regex = re.escape(first) + "(?P<id>[^/]+)" + "(?P=id)".join(map(re.escape, rest))
        paths = glob.glob("*".join(map(glob.escape, pieces)))  # noqa: PTH207 (may be absolute)
        ids |= {match["id"] for path in paths if (match := re.fullmatch(regex, path))}
    mocks = {id_: _member(catalogs, id_, own) for id_ in sorted(ids, key=_natural)}

    # mock_{id}.fits also matches mock_7_randoms.fits, which holds randoms and is not a mock.
    firsts = {id_: [roles["data"][0] for roles in mock.values()] for id_, mock in mocks.items()}
    taken = {x for id_, mock in mocks.items() for _, x in files_of(mock) if x not in firsts[id_]}
    tracers = ("data", "data2")  # both may be one file, with other weights or values
    taken |= {x for mock in mocks.values() for role, x in files_of(mock) if role not in tracers}
    taken |= {path for member in observed.values() for _, path in files_of(member)}
    taken = set(map(os.path.realpath, taken))
    mocks = {x: y for x, y in mocks.items() if taken.isdisjoint(map(os.path.realpath, firsts[x]))}
    if not mocks:
        raise InputError(
            f"catalogs.mocks: no mock matches {pattern} in {Path.cwd()}; if a rule of yours makes "
            "the mocks, give catalogs.ids"
        )
    return mocks


def _listed(catalogs: Catalogs) -> dict[str, Member]:
    """Returns the mocks that the table `catalogs.mocks` lists, by id."""
    (table,) = catalogs.mocks or [""]
    if not Path(table).is_file():
        raise InputError(f"catalogs.mocks: there is no table {table}; a pattern needs {{id}}")
    mocks = {}
    for id_, row in read_suite(table).items():
        if "/" in id_:
            raise InputError(f"{table}: the id {id_} will name a file, so it cannot hold a slash")
        own = {"data2": catalogs.mocks2 or []}
        for column, path in row.items():
            if bool(catalogs.regions) != ("{region}" in path) and column not in WHOLE_SKY:
                raise InputError(
                    f"{table}, {path}: use {{region}} in a path if, and only if, "
                    "catalogs.regions is set"
                )
            own[column.replace("path", "data")] = [os.path.expanduser(path)]  # noqa: PTH111
        mocks[id_] = _member(catalogs, id_, own)
    return mocks


def _natural(id_: str) -> tuple[list[str | int], str]:
    """Returns a sort key that compares the numbers in an id by value, so that 2 is before 10."""
    return [int(x) if i % 2 else x for i, x in enumerate(re.split(r"([0-9]+)", id_))], id_
