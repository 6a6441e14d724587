"""The jobs that read each catalogue, and those that reconstruct it."""

import itertools
from dataclasses import asdict
from pathlib import Path
from typing import Any, cast

from pairspec import counting
from pairspec.counting.layout import default_sight
from pairspec.reconstruction import RECONSTRUCTION_VERSION
from pairspec.workflow import cost
from pairspec.workflow.jobs import Cost, Job, digest
from pairspec.workflow.names import escape
from pairspec.workflow.plan.graph import Graph, Source, first_output, joined
from pairspec.workflow.suite import OBSERVED

SHARED = "shared"  # stands for an id in the paths of randoms that all mocks use


class Preparations(Graph):
    """The jobs that take the user's files to sorted catalogues."""

    def _owner(self, id_: str, region: str, role: str) -> str:
        """Returns the name under which a catalogue is filed: the id of its member, or SHARED."""
        if not role.startswith("randoms"):
            return escape(id_)
        catalogs, paths = self.config.catalogs, self.manifest.members[id_][region][role]
        if self.manifest.is_observed(id_):
            return OBSERVED if catalogs.observed_has_own_randoms else SHARED
        listed = [path.replace("{region}", region) for path in getattr(catalogs, role)]
        if paths == listed:
            return SHARED
        if paths == [path.replace("{id}", id_) for path in listed]:
            return escape(id_)
        return f"{escape(Path(paths[0]).stem)[:80]}-{digest(paths)[:8]}"  # from a table

    def _subject(self, id_: str, owner: str = "") -> str:
        """Returns the words by which messages refer to a member, or to the shared randoms."""
        if owner == SHARED:
            return "the randoms"
        return "the data" if self.manifest.is_observed(id_) else f"mock {id_}"

    def _prepared(self, id_: str, region: str, role: str, los: str | None = None) -> Source:
        """Returns one sorted catalogue, after any reconstruction. With rsd, it depends on `los`."""
        kind, tracer = role.removesuffix("2"), "2" * role.endswith("2")
        axis = self.config.rsd_axis(los) if los else None
        if self.config.reconstruction and kind != "randoms":
            job = self._reconstruct(id_, region, tracer, axis)
            return job, job.outputs[kind == "shifted"]
        return self._original(id_, region, role, axis)

    def _original(self, id_: str, region: str, role: str, axis: str | None = None) -> Source:
        """Returns one sorted catalogue, as its files have it. `axis` comes from `rsd_axis`."""
        kind, tracer = role.removesuffix("2"), "2" * role.endswith("2")
        owner = self._owner(id_, region, role)
        name = joined(role, owner, region, axis or "")
        if known := self.jobs.get(self._key("prepare", name)):
            return first_output(known)
        paths = self.manifest.members[id_][region][role]
        typical = self.manifest.typical_sizes[region]["data" + tracer]
        # Format version 1 ignored some statements of files, so its counts of those are redone.
        stated = ["stated"] if kind in typical.get("stated", ()) else []
        job = self._add(
            "prepare",
            name,
            self._subject(id_, owner),
            [f"prepared/{name}.h5"],
            [],
            cost.preparing(cast(int, typical.get(kind, 0))),
            [counting.KERNEL_VERSION, self._versions(paths), *stated],
            **self._reading(id_, region, role, axis),
        )
        return first_output(job)

    def _reading(self, id_: str, region: str, role: str, axis: str | None) -> dict[str, Any]:
        """Returns the settings with which a job reads and sorts one catalogue."""
        cosmology = self.config.cosmology
        return {
            "role": role,
            "paths": self.manifest.members[id_][region][role],
            "cosmology": cosmology and asdict(cosmology),
            "reading": self.config.reading(self.manifest.is_observed(id_), role, axis),
            "table": self.manifest.layout_settings,
        }

    def _roles_of(self, id_: str, region: str) -> set[str]:
        """Returns the roles of a member's files, and of the shifted randoms that it will get."""
        roles = {*self.manifest.members[id_][region]}
        return roles | {"shifted", "shifted2"} if self.config.reconstruction else roles

    def _versions(self, paths: list[str]) -> list[Any]:
        """Returns the version of each of the user's files, and of their other parts."""
        read = [*paths, *(x for path in paths for x in self.manifest.parts.get(path, ()))]
        return [self.manifest.versions[path] for path in read]

    def _reconstruct(self, id_: str, region: str, tracer: str, axis: str | None) -> Job:
        """Returns the job that makes one tracer's displaced data and its shifted randoms."""
        role, owner = "data" + tracer, escape(id_)
        name = joined(role, owner, region, axis or "")
        if known := self.jobs.get(self._key("reconstruct", name)):
            return known
        paths = self.manifest.members[id_][region][role]
        randoms = [] if self.layout.box else [self._prepared(id_, region, "randoms" + tracer)]
        return self._add(
            "reconstruct",
            name,
            self._subject(id_),
            [f"prepared/{kind}/{name}.h5" for kind in ("displaced_data", "shifted_randoms")],
            randoms,
            self._cost_of_reconstruction(region, tracer),
            [counting.KERNEL_VERSION, RECONSTRUCTION_VERSION, self._versions(paths)],
            **self._reading(id_, region, role, axis),
            options=self._options(tracer, axis),
            **self.config.stated("stretch"),
        )

    def _write_reconstructed(self, id_: str, suffix: str) -> list[Job]:
        """Returns the jobs that write a member's reconstructed catalogues for the user."""
        config, jobs, observed = self.config, [], self.manifest.is_observed(id_)
        axes = dict.fromkeys(config.rsd_axis(x.method.los) for x in config.resolved.values())
        for region, roles in self.manifest.members[id_].items():
            for tracer, axis in itertools.product(config.tracers_in_use(), axes):
                kinds = ["data"] if self.layout.box else ["data", "randoms"]
                files = {
                    x: (roles[x + tracer], config.reading(observed, x + tracer, axis))
                    for x in kinds
                }
                paths = [path for each, _ in files.values() for path in each]
                name = joined(escape(id_), region, "tracer2" * bool(tracer), axis or "")
                job = self._add(
                    "write_reconstructed",
                    f"{name}.{suffix}",
                    self._subject(id_),
                    [f"reconstructed/{kind}/{name}.{suffix}" for kind in ("data", "shifted")],
                    [],
                    self._cost_of_reconstruction(region, tracer, is_kept=True),
                    [RECONSTRUCTION_VERSION, self._versions(paths)],
                    paths=paths,
                    files=files,
                    cosmology=config.cosmology and asdict(config.cosmology),
                    options=self._options(tracer, axis),
                )
                jobs.append(job)
        return jobs

    def _options(self, tracer: str, axis: str | None) -> dict[str, Any]:
        """Returns the keywords of `reconstruct`."""
        config, box = self.config, self.layout.box
        assert config.reconstruction
        options = asdict(config.reconstruction.settings(tracer))
        los = axis or config.los or default_sight(box)
        return options | ({"box": box, "los": los, "seed": config.seed} if box else {})

    def _cost_of_reconstruction(self, region: str, tracer: str, is_kept: bool = False) -> Cost:
        return cost.reconstructing(self.manifest.typical_sizes[region]["data" + tracer], is_kept)
