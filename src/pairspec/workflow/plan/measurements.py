"""The jobs that take each catalogue to its spectra.

A job's name says what it depends on, so mocks that share randoms share their jobs.
"""

import itertools
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple, cast

from pairspec import counting
from pairspec.counting import BinLayout
from pairspec.counting.angular import CHANGE
from pairspec.files.presets import PARENT_PRESETS
from pairspec.mesh import MESH_VERSION
from pairspec.workflow import cost
from pairspec.workflow.config.catalogs import WHOLE_SKY
from pairspec.workflow.jobs import Job, digest
from pairspec.workflow.manifest import Manifest
from pairspec.workflow.names import escape, result_name
from pairspec.workflow.plan.graph import Graph, Source, first_output, joined
from pairspec.workflow.sizes import CatalogSize
from pairspec.workflow.suite import OBSERVED

SHARED = "shared"  # stands for an id in the paths of randoms that all mocks use
CHUNKS_PER_DD = 8  # in a survey DD is far less work than DR
_UPWEIGHT_ROLES = ("data", "parent", "randoms")


class _Ends(NamedTuple):
    """The name and the subject of a term's jobs, and the roles and files of its two catalogues."""

    name: str
    subject: str
    roles: tuple[str, ...]
    sources: list[Source]


class Measurements(Graph):
    """The jobs that prepare, count and assemble each sample.

    Attributes:
        owners: For each job that only one sample needs, the id of that sample.
        own_jobs: For each id, the jobs that only this sample needs, in order.
    """

    def __init__(self, manifest: Manifest) -> None:
        super().__init__(manifest)
        self._requests = {name: x.settings() for name, x in self.config.requests.items()}
        self._results = {id_: self._assemble(id_) for id_ in manifest.samples}
        self.owners = self._owners()
        self.own_jobs: dict[str, list[Job]] = {id_: [] for id_ in manifest.samples}
        for job in filter(self.owners.__contains__, self.jobs.values()):
            self.own_jobs[self.owners[job]].append(job)

    def _owners(self) -> dict[Job, str]:
        users: dict[Job, str | None] = {job: id_ for id_, job in self._results.items()}
        for job in reversed(self.jobs.values()):
            for source, _ in job.sources:
                if users.setdefault(source, users[job]) != users[job]:
                    users[source] = None  # several samples need it
        # The shared randoms belong to no sample, even while there is only one mock.
        return {x: id_ for x, id_ in users.items() if id_ and x.subject == self._subject(id_)}

    def _result(self, id_: str, name: str) -> Source:
        """Returns the .h5 result of one sample for the request of this `name`."""
        job = self._results[id_]
        return job, job.outputs[2 * list(self._requests).index(name)]

    def _owner(self, id_: str, region: str, role: str) -> str:
        """Returns the name under which a catalogue is filed: the id of its sample, or SHARED."""
        catalogs, paths = self.config.catalogs, self.manifest.samples[id_][region][role]
        if not role.startswith("randoms"):
            return escape(id_)
        if self.manifest.is_observed(id_):
            return OBSERVED if catalogs.observed_has_own_randoms else SHARED
        listed = [path.replace("{region}", region) for path in getattr(catalogs, role)]
        if paths == listed:
            return SHARED
        if paths == [path.replace("{id}", id_) for path in listed]:
            return escape(id_)
        return f"{escape(Path(paths[0]).stem)[:80]}-{digest(paths)[:8]}"  # from a table

    def _subject(self, id_: str, owner: str = "") -> str:
        """Returns the words by which messages refer to a sample, or to the shared randoms."""
        if owner == SHARED:
            return "the randoms"
        return "the data" if self.manifest.is_observed(id_) else f"mock {id_}"

    def _prepare(self, id_: str, region: str, role: str) -> Job:
        """Returns the job that reads and sorts one catalogue."""
        owner = self._owner(id_, region, role)
        name = joined(role, owner, region)
        if known := self.jobs.get(("prepare", name)):
            return known
        paths, cosmology = self.manifest.samples[id_][region][role], self.config.cosmology
        read = [*paths, *(x for path in paths for x in self.manifest.parts.get(path, ()))]
        kind, tracer = role.removesuffix("2"), "2" * role.endswith("2")
        typical = self.manifest.typical_sizes[region]["data" + tracer]
        # Format version 1 ignored some statements of files, so its counts of those are redone.
        stated = ["stated"] if kind in typical.get("stated", ()) else []
        return self._add(
            "prepare",
            name,
            self._subject(id_, owner),
            [f"prepared/{name}.h5"],
            [],
            cost.preparing(cast(int, typical.get(kind, 0))),
            [counting.KERNEL_VERSION, [self.manifest.versions[path] for path in read], *stated],
            role=role,
            paths=paths,
            cosmology=cosmology and asdict(cosmology),
            reading=self.config.reading(self.manifest.is_observed(id_), role),
            table=self.manifest.layout_settings,
        )

    def _is_upweighted(self, id_: str) -> bool:
        return bool(next(iter(self.manifest.samples[id_].values())).keys() & set(WHOLE_SKY))

    def _terms(
        self, id_: str, tracers: tuple[int, int], bins: BinLayout | None = None
    ) -> tuple[str, ...]:
        """Returns the terms that have jobs, for the moment tables or else for histograms.

        With a mesh, the first job of DD makes DR and RD. Only what a θ cut or upweights change in
        those two is then counted.
        """
        cross = tracers[0] != tracers[1]
        if self.config.mesh and not bins:
            is_weighted = self.config.theta_cut or self._is_upweighted(id_)
            mixed = counting.mixed_terms_of(self.layout, cross) if is_weighted else ()
            return "RR", "DD", *(term + CHANGE for term in mixed)
        roles = next(iter(self.manifest.samples[id_].values()))
        return counting.terms_of(
            self.layout, cross, shifted=bool(roles.keys() & {"shifted", "shifted2"})
        )

    def _ends(self, id_: str, region: str, tracers: tuple[int, int], term: str) -> _Ends:
        """Returns what all the counts of one term have in common."""
        roles = counting.roles_of(term, tracers[0] != tracers[1])
        # Within a result, a single tracer is the first.
        ours = [role + "2" if tracers == (2, 2) else role for role in roles]
        owners = dict.fromkeys(self._owner(id_, region, role) for role in ours)
        owner = "+".join(owners) if term == "RR" else escape(id_)
        label = term[:2] if tracers == (1, 1) else f"{term[0]}{tracers[0]}{term[1]}{tracers[1]}"
        sources = [first_output(self._prepare(id_, region, role)) for role in ours]
        return _Ends(joined(label, owner, region), self._subject(id_, owner), roles, sources)

    def _sizes(self, region: str, tracers: tuple[int, int]) -> tuple[CatalogSize, CatalogSize]:
        first, second = (
            self.manifest.typical_sizes[region]["data" + "2" * (x == 2)] for x in tracers
        )
        return first, second

    @property
    def _outer_share(self) -> float | None:
        """If the layout is kept from an earlier run, RR is thinned as it was then."""
        wants_xi = bool(self.manifest.layout_settings["r_edges"])
        return counting.outer_share_for(wants_xi) if self.config.mesh else None

    def _split(self, id_: str, region: str, tracers: tuple[int, int], term: str) -> Job:
        """Returns the job that splits the randoms of RR or of SS into subsets."""
        config, (name, subject, _, sources) = self.config, self._ends(id_, region, tracers, term)
        sizes = [
            self.manifest.subset_sizes[region]["data" + "2" * (x == 2)]
            for x in dict.fromkeys(tracers)
        ]
        how: dict[str, Any] = {"seed": config.seed, "radius": self.layout.radius}
        how |= {"subsets": config.subsets} if config.subsets else {"sizes": sizes}
        how["graded"] = config.graded
        # Settings that do not apply are left out, so that older results keep their lineage.
        how |= {
            x: y for x, y in {"outer_share": self._outer_share, "box": self.layout.box}.items() if y
        }
        kind = "randoms" if term == "RR" else "shifted"
        points = sum(
            cast(int, x.get(kind, 0)) for x in self._sizes(region, tracers)[: len(sources)]
        )
        return self._add(
            "split", name, subject, [f"subsets/{name}.h5"], sources, cost.splitting(points), **how
        )

    def _upweights(self, id_: str, region: str, tracers: tuple[int, int]) -> Job:
        """Returns the job that measures a sample's angular upweights, or reads them.

        Regions that name the same file share the job, which then joins their data and randoms.
        """
        sample, observed = self.manifest.samples[id_], self.manifest.is_observed(id_)
        files = sample[region]
        regions = [x for x in sample if all(sample[x].get(y) == files.get(y) for y in WHOLE_SKY)]
        label = "" if tracers == (1, 1) else "tracers_{}{}".format(*tracers)
        name = joined(escape(id_), region * (len(regions) == 1), label)
        # The ending of each tracer's roles within the job, and in the sample.
        endings = {"2" * index: "2" * (x == 2) for index, x in enumerate(dict.fromkeys(tracers))}
        settings: dict[str, Any] = {"paths": files.get("angular_weights", [])}
        sources = []
        if from_parent := not settings["paths"]:
            # With a preset, the targets that have a fibre come from the parent's file too.
            has_preset = self.config.reading(observed, "parent").get("preset") in PARENT_PRESETS
            read = {"parent": "parent", **({"data": "fibred"} if has_preset else {})}
            cosmology = self.config.cosmology
            settings |= {"roles": [], "targets": {}, "theta": self.config.upweight_bins}
            settings["cosmology"] = cosmology and asdict(cosmology)
            for (ours, theirs), kind in itertools.product(endings.items(), _UPWEIGHT_ROLES):
                if kind in read:
                    paths = files["parent" + theirs]
                    reading = self.config.reading(observed, read[kind] + theirs)
                    settings["targets"][kind + ours] = paths, reading
                    settings["paths"] = list(dict.fromkeys([*settings["paths"], *paths]))
                else:
                    settings["roles"] += [kind + ours] * len(regions)
                    sources += [first_output(self._prepare(id_, x, kind + theirs)) for x in regions]
        sizes = [x for each in regions for x in self._sizes(each, tracers)[: len(endings)]]
        estimate, outputs = cost.upweighting(sizes, from_parent), [f"upweights/{name}.txt"]
        version = [self.manifest.versions[path] for path in settings["paths"]]
        return self._add(
            "upweights", name, self._subject(id_), outputs, sources, estimate, version, **settings
        )

    def _weighting(
        self, id_: str, region: str, tracers: tuple[int, int], term: str
    ) -> tuple[list[Source], dict[str, Any]]:
        """Returns the inputs and the settings that give a term its θ cut and its upweights."""
        settings: dict[str, Any] = {"theta_cut": cut} if (cut := self.config.theta_cut) else {}
        if "D" not in term or not self._is_upweighted(id_):
            return [], settings
        return [first_output(self._upweights(id_, region, tracers))], settings | {
            "upweighted": True
        }

    def _counts(
        self,
        id_: str,
        region: str,
        tracers: tuple[int, int],
        term: str,
        bins: BinLayout | None = None,
    ) -> list[Job]:
        """Returns the jobs that count one term, one for each chunk. `bins` asks for a histogram."""
        config, (name, subject, roles, sources) = (
            self.config,
            self._ends(id_, region, tracers, term),
        )
        name = joined(name, term[3:], f"bins-{digest(bins.settings)[:8]}" if bins else "")
        chunks = config.chunks
        if term == "DD" and self.layout.box is None:
            chunks = -(-chunks // CHUNKS_PER_DD)
        if ("count", f"{name}/0") in self.jobs:
            return [self.jobs["count", f"{name}/{chunk}"] for chunk in range(chunks)]

        upweights, common = self._weighting(id_, region, tracers, term)
        sources += upweights
        if term in ("RR", "SS") or (term != "DD" and config.graded and not bins):
            sources.append(
                first_output(self._split(id_, region, tracers, "SS" if term == "SS" else "RR"))
            )
        ends, subsets = (
            self._sizes(region, tracers),
            self._subsets(region, "data" + "2" * (tracers[0] == 2)),
        )
        work = term, ends, subsets, chunks, config.ranks, self.layout
        common |= {"term": term, "roles": roles, "chunks": chunks}
        if bins:
            common["bins"], estimate = bins.settings, cost.binning(*work, bins)
        else:
            common["table"] = self.manifest.layout_settings
            estimate = cost.counting(*work, config.graded, self._outer_share)
        jobs, far = [], self._far(region, tracers)
        for chunk in range(chunks):
            settings: dict[str, Any] = common | {"chunk": chunk}
            inputs, own = sources, estimate
            is_first_dd = term == "DD" and chunk == 0 and not bins
            if config.mesh and is_first_dd:
                inputs = [*sources, first_output(self._smooth(id_, region, tracers))]
                own = cost.with_mesh(estimate, ends, self.layout)
                settings["mesh"] = True
            if far and is_first_dd:
                own = cost.with_far_pairs(own, far, len(set(tracers)), self.layout)
                if self.layout.box:
                    settings |= {"join": far["join"], "k_edges": far["k_edges"]}
            part, outputs = f"{name}/{chunk}", [f"counts/{name}/{chunk}.h5"]
            # A count has no version: that of the kernel is in the lineage of its sources.
            jobs.append(self._add("count", part, subject, outputs, inputs, own, **settings))
        return jobs

    def _smooth(self, id_: str, region: str, tracers: tuple[int, int]) -> Job:
        """Returns the job that puts the randoms on a mesh. Mocks that share RR share this too."""
        rr = self._counts(id_, region, tracers, "RR")[0]
        name = rr.name.removesuffix("/0")
        typical = self.manifest.typical_sizes[region]
        ends = [typical["data" + "2" * (tracer == 2)] for tracer in dict.fromkeys(tracers)]
        estimate, settings = cost.smoothing(ends, self.layout), {}
        if far := self._far(region, tracers):
            estimate, settings = cost.with_far_randoms(estimate, far, ends), {"join": far["join"]}
        return self.jobs.get(("smooth", name)) or self._add(
            "smooth",
            name,
            rr.subject,
            [f"mesh/{name}.h5"],
            rr.sources,
            estimate,
            MESH_VERSION,
            roles=rr.settings["roles"],
            table=self.manifest.layout_settings,
            cell=self.config.mesh_cell,
            **settings,
        )

    def _far(self, region: str, tracers: tuple[int, int]) -> dict[str, Any]:
        """Returns `Manifest.far` if a spectrum needs the far pairs of these counts, or nothing."""
        config = self.config
        for request in (config.requests[name] for name in config.joined_requests):
            if config.tracers_of(request) == tracers and region in config.regions_of(request):
                return self.manifest.far
        return {}

    def _triples(self, id_: str, region: str, name: str) -> list[Job]:
        """Returns the jobs that count the triples of a request, one for each term and chunk."""
        config, table = self.config, self.manifest.triples[name]
        layout = counting.TripleLayout(**table, box=self.layout.box)
        tracers = config.tracers_of(config.requests[name])
        tracer = "2" * (tracers[0] == 2)
        data = [first_output(self._prepare(id_, region, "data" + tracer))]
        # RR has the same randoms and subsets, and names their owner.
        randoms = [] if layout.box else [*self._counts(id_, region, tracers, "RR")[0].sources]
        typical = self.manifest.typical_sizes[region]["data" + tracer]
        subsets = self._subsets(region, "data" + tracer)
        shape = f"{layout.radius!r}_{layout.radial}_{layout.orders}"
        terms, jobs = counting.triple_terms_of(layout), []
        for term, chunk in itertools.product(terms, range(config.chunks)):
            owner = self._owner(id_, region, ("randoms" if term == "RRR" else "data") + tracer)
            path = joined(term + tracer, owner, region, shape, str(chunk))
            estimate = cost.counting_triples(
                term, typical, self.layout.radius, subsets, config.chunks, config.ranks, layout
            )
            subject, outputs = self._subject(id_, owner), [f"counts/{path}.h5"]
            sources = randoms if term == "RRR" else data + randoms
            settings: dict[str, Any] = {"term": term, "table": table, "box": layout.box}
            settings |= {"chunk": chunk, "chunks": config.chunks}
            jobs.append(self._add("triples", path, subject, outputs, sources, estimate, **settings))
        return jobs

    def _subsets(self, region: str, role: str) -> int:
        """Returns the expected number of subsets, for the estimate of the cost."""
        randoms = self.manifest.typical_sizes[region][role]["randoms"]
        size = self.manifest.subset_sizes[region][role]
        return self.config.subsets or counting.default_subsets(randoms / max(size, 1))

    def _assemble(self, id_: str) -> Job:
        """Returns the job that makes all results of one sample, and adds the jobs that it needs."""
        places: dict[Job, int] = {}

        def place(jobs: list[Job]) -> list[int]:
            """Makes these jobs inputs, and returns their indices among the inputs."""
            return [places.setdefault(job, len(places)) for job in jobs]

        results, outputs, copies = [], [], []
        for name, request in self.config.requests.items():
            tracers, names = self.config.tracers_of(request), self.config.regions_of(request)
            terms = self._terms(id_, tracers, bins := self.config.bin_layouts.get(name))
            regions = [{y: self._counts(id_, x, tracers, y, bins) for y in terms} for x in names]
            is_alone = len(regions) == 1 and not bins
            fit = self._fit(name, regions[0].get("RR", [])) if is_alone else []
            counts = [[i for jobs in each.values() for i in place(jobs)] for each in regions]
            has_triples = name in self.manifest.triples
            triples = [place(self._triples(id_, x, name)) for x in names if has_triples]
            inputs = {"counts": counts, "triples": triples, "fit": place(fit)}
            results.append({"request": self._requests[name], **inputs})
            for suffix in (".h5", ".txt"):
                outputs.append(f"{request.statistic.name}/{name}/{result_name(id_)}{suffix}")
                copies.append(f"{request.statistic.name}/{name}/{id_}{suffix}")
        return self._add(
            "assemble",
            result_name(id_),
            self._subject(id_),
            outputs,
            list(map(first_output, places)),
            cost.assembling(len(places), len(results), self.layout),
            copies=copies if copies != outputs else [],
            results=results,
        )

    def _fit(self, name: str, rr: list[Job]) -> list[Job]:
        """Returns the job that fits Φ once for all mocks, or no job if each has its own Φ.

        That is so if a mock has its own randoms, and with `phi: none`, which uses the data too.
        """
        request = self.config.requests[name]
        if not rr or rr[0].name.split("/")[1] != SHARED or request.phi == "none":
            return []
        if known := self.jobs.get(("fit", name)):
            return [known]
        outputs, sources = [f"correction/{name}.h5"], list(map(first_output, rr))
        radius = request.estimator().radius
        return [self._small("fit", name, outputs, sources, radius=radius, phi=request.phi)]
