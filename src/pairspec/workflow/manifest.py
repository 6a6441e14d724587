"""The manifest holds all that a run has decided: its config, its files and its layouts.

The manifest is saved when a run starts. Cluster jobs read it in place of the config, and the next
run reads it to keep the layouts that still suit its requests, so that nothing is counted twice.
"""

import os
import warnings
from dataclasses import asdict, dataclass, field, fields
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from pairspec.api.clustering import as_clustering, as_linear, as_xi_model
from pairspec.base import InputError, extra
from pairspec.catalog.box import AUTO
from pairspec.counting import Layout
from pairspec.files import read_matter_power
from pairspec.files.angular_files import as_upweights
from pairspec.files.parts import other_parts
from pairspec.files.records import FORMAT_VERSION, stamp
from pairspec.theory.bao.wiggles import split_template
from pairspec.workflow import layouts
from pairspec.workflow.config import Config, parse_config
from pairspec.workflow.jobs import read_json, write_json
from pairspec.workflow.layouts import SharedCount, stored_counts
from pairspec.workflow.sizes import CatalogSize, measure_sizes, stated_box, try_other_files
from pairspec.workflow.suite import OBSERVED, Member, check_observed, files_of, find_members
from pairspec.workflow.versions import code_version, version
from pairspec.workflow.wording import naming_keys

FILE = "manifest.json"
# In that file, three fields have other names.
_KEYS = {"members": "samples", "layout_settings": "table", "typical_sizes": "census"}
LARGEST_NODE = 1e12  # bytes; the job that makes a mesh checks the memory of its own node


@dataclass(frozen=True)
class Manifest:
    """The decisions of one run. Its fields are stored in manifest.json.

    Attributes:
        members: The files of each mock and of the observed catalogue, by id.
        versions: The version of each of the user's files, by path.
        counts: The counts of moment tables, each of which some requests share.
        layout_settings: The arguments of `Layout.for_request` with which catalogues are prepared.
        typical_sizes: The sizes of a typical member, by region and then by the role of its data.
        subset_sizes: The data's size in the first run, by region and role. It sets the number of
            subsets, and is kept so that a changed mock cannot change RR.
        triples: For each bispectrum, the arguments of its `TripleLayout` without the box.
        code: The version of pairspec's Python. Older manifests have none.
        parts: For each file that is one part of a simulation, the other parts that are read too.
        far: If far pairs are wanted, the fields of the suite's `Join` as "join", the numbers of
            mesh "cells", and the "k_edges" that a box's shells must have beside the round numbers.
    """

    config: Config
    members: dict[str, Member]
    versions: dict[str, str]
    counts: list[SharedCount]
    layout_settings: dict[str, Any]
    typical_sizes: dict[str, dict[str, CatalogSize]]
    subset_sizes: dict[str, dict[str, int]]
    triples: dict[str, dict[str, Any]]
    code: str = ""
    parts: dict[str, list[str]] = field(default_factory=dict)
    far: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def layout(self) -> Layout:
        """The layout of the largest radius. The `typical_sizes` are found for it."""
        return _in_use(self.config, self.counts)[-1].layout

    def count_of(self, name: str) -> SharedCount:
        """Returns the count of a request. For histograms it is the first, which has the subsets."""
        if name in self.config.bin_layouts or name in self.config.shell_layouts:
            return self.counts[0]
        method = self.config.resolved[name].method.of_count
        return next(count for count in self.counts if count.method == method)

    @property
    def mocks(self) -> list[str]:
        return [id_ for id_ in self.members if not self.is_observed(id_)]

    def is_observed(self, id_: str) -> bool:
        return id_ == OBSERVED and self.config.catalogs.data is not None

    @classmethod
    @naming_keys()
    def resolve(
        cls, config: Config, memory: float = LARGEST_NODE, whole: Path | None = None
    ) -> "Manifest":
        """Makes the manifest from the user's files, and from what earlier runs left behind.

        A mesh that needs more bytes than `memory` is refused. `whole` is the output folder of the
        whole run, if this config is one of several samples.
        """
        if (root := Path(config.output)).exists() and not root.is_dir():
            raise InputError(f"output: {root} is a file, not a folder")
        members = find_members(config.catalogs)
        check_observed(config.catalogs, members)
        _check_roles(config, members)
        _check_analysis(config, members)
        if config.catalogs.box == AUTO:
            settings = config.model_dump(mode="json", exclude_unset=True)
            settings["catalogs"]["box"] = list(stated_box(config, members))
            config = parse_config(settings, "with the box that the files state")
        parts = _parts(members)
        paths = [*user_files(config, members), *(x for each in parts.values() for x in each)]
        versions = {path: version(path, whole or root) for path in paths}

        earlier, far = _stored(root), {}
        if config.joined_requests:
            far = layouts.choose_far_pairs(config, members, earlier, memory)
            settings = config.with_near_radius(far["join"]["near_radius"])
            config = parse_config(settings, "with the near radius that was chosen")
        counts = layouts.choose_counts(config, stored_counts(earlier))
        in_use = _in_use(config, counts)
        table = in_use[-1].table
        if earlier and Layout.for_request(**earlier["table"]).box == config.catalogs.sides:
            table = earlier["table"]  # preparing again would make every count due
        by_method = {count.method: count.layout for count in in_use}
        with warnings.catch_warnings(action="ignore"):  # the jobs will give them
            typical = {
                region: measure_sizes(config, members, region, by_method, memory)
                for region in config.catalogs.regions or [""]
            }
            try_other_files(config, members)
        kept = earlier.get("subset_sizes", {})
        sizes = {
            region: {role: each["data"] for role, each in tracers.items()} | kept.get(region, {})
            for region, tracers in typical.items()
        }
        chosen = counts, table, typical, sizes, layouts.choose_triples(config, earlier)
        return cls(config, members, versions, *chosen, code_version(), parts, far)

    @classmethod
    def load(cls, root: Path) -> "Manifest":
        if not (stored := _stored(root)):
            raise InputError(f"cannot read {root / FILE}: do all nodes share this folder?")
        stored["counts"] = stored_counts(stored)
        stored["config"] = parse_config(stored["config"], str(root / FILE))
        keys = {x.name: _KEYS.get(x.name, x.name) for x in fields(cls)}
        return cls(**{name: stored[key] for name, key in keys.items() if key in stored})

    def save(self) -> None:
        values = {_KEYS.get(x.name, x.name): getattr(self, x.name) for x in fields(self)}
        values["config"] = self.config.model_dump(mode="json", exclude_unset=True)
        values["counts"] = list(map(asdict, self.counts))
        write_json(Path(self.config.output, FILE), stamp("manifest") | values)


def _in_use(config: Config, counts: list[SharedCount]) -> list[SharedCount]:
    """Returns the counts that the config needs, with the largest radius last."""
    return sorted((x for x in counts if x.method in config.counts), key=lambda x: x.layout.radius)


def user_files(config: Config, members: dict[str, Member]) -> list[str]:
    """Returns every file that the workflow reads and does not make."""
    paths = [path for member in members.values() for _, path in files_of(member)]
    paths += config.theory.files if config.theory else ()
    paths += [matrix.file for matrix in config.matrices.values()]
    paths += [x.pk for x in (config.model, config.bao) if x and x.pk]
    return list(dict.fromkeys(paths))


def _parts(members: dict[str, Member]) -> dict[str, list[str]]:
    """Returns the value of `Manifest.parts`. Two mocks that are one snapshot are refused."""
    roles = (x for member in members.values() for files in member.values() for x in files.items())
    lists = {tuple(paths) for role, paths in roles if role != "angular_weights"}
    parts = {path: others for paths in sorted(lists) for path, others in other_parts(paths).items()}
    named = {os.path.normpath(path) for path in parts}
    for path, others in parts.items():
        if twin := next((x for x in others if os.path.normpath(x) in named), None):
            raise InputError(
                f"catalogs: {path} and {twin} are parts of one catalogue, and not two. Name only "
                "the first part of each, as in snap_{id}.0.hdf5"
            )
    return parts


def _stored(root: Path) -> dict[str, Any]:
    stored = read_json(root / FILE)
    if stored and stored.get("pairspec_product") != "manifest":
        raise InputError(f"output: {root / FILE} is not pairspec's; choose another folder")
    if stored.get("format_version", 0) > FORMAT_VERSION:
        raise InputError(f"{root / FILE} was written by a later pairspec: upgrade to go on")
    return stored


def _check_analysis(config: Config, members: dict[str, Member]) -> None:
    """Refuses a theory, model or export that would otherwise fail only after all the counting."""
    if config.theory and config.theory.catalog not in (None, *members):
        raise InputError(f"theory.catalog: no catalogue has the id {config.theory.catalog}")
    tables = {x for y in members.values() for role, x in files_of(y) if role == "angular_weights"}
    for path in filter(os.path.exists, sorted(tables)[:1]):
        with naming_keys("catalogs.angular_weights"):
            as_upweights(path)
    for path in config.theory.xi if config.theory else ():
        with naming_keys("theory.xi"):
            as_xi_model(path)
    for path in config.theory.power if config.theory else ():
        with naming_keys("theory.power"):
            as_clustering(path)
    if config.theory and config.theory.pk:
        with naming_keys("theory.pk"):
            as_linear(read_matter_power(config.theory.pk, config.theory.pk_column))
    if config.model and config.model.pk:
        with naming_keys("model.pk"):
            read_matter_power(config.model.pk, config.model.pk_column)
    if config.bao and config.bao.pk:
        with naming_keys("bao.pk"):
            split_template(read_matter_power(config.bao.pk, config.bao.pk_column))
    if any(x and x.camb for x in (config.model, config.bao)) and not find_spec("camb"):
        extra("camb")
    if "sacc" in config.exports and not find_spec("sacc"):
        extra("sacc")


def _check_roles(config: Config, members: dict[str, Member]) -> None:
    """Refuses members that lack a role. A table of mocks adds roles, so the config cannot tell."""
    box = config.catalogs.box is not None
    in_use = {role for member in members.values() for role, _ in files_of(member)}
    if config.reconstruction and in_use & {"shifted", "shifted2"}:
        raise InputError(
            "reconstruction makes the shifted randoms, but the table of mocks has some"
        )
    config.check_roles(in_use - {"data2"})
    for id_, member in members.items():
        roles = next(iter(member.values())).keys()
        observed = id_ == OBSERVED and config.catalogs.data
        whose = "catalogs.data" if observed else "catalogs.mocks"
        if box and roles & {"randoms", "randoms2"}:
            raise InputError(f"{whose}: give either randoms, for a survey, or box")
        if {"angular_weights", "parent"} <= roles:
            raise InputError(f"{whose}: give either angular_weights or parent, not both")
        if (
            "angular_weights" in roles
            and len({*map(config.tracers_of, config.requests.values())}) > 1
        ):
            raise InputError(
                f"{whose}: one table of angular_weights cannot suit several pairs of tracers; give "
                "parent and parent2"
            )
        kinds = ["data", *["randoms"] * (not box)]
        kinds += ["shifted"] * bool(in_use & {"shifted", "shifted2"})  # all members, or none
        kinds += ["parent"] * bool(roles & {"parent", "parent2"})
        for tracer in config.tracers_in_use():
            for role in (kind + tracer for kind in kinds):
                if role not in roles:
                    key = role if observed else role.replace("data", "mocks")
                    alternative = ", or box" if key == "randoms" else ""
                    if "shifted" in key:
                        alternative = ", since all catalogues or none are reconstructed"
                    raise InputError(f"{whose} needs catalogs.{key}{alternative}")
        is_unsure = not all(request.tracers for request in config.requests.values())
        if "data2" in roles and not config.catalogs.has_second and is_unsure:
            raise InputError(f"{whose} lists a second tracer: give each statistic its `tracers`")
