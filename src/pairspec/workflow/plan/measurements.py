"""The jobs that take each catalogue to its spectra.

A job's name says what it depends on, so mocks that share randoms share their jobs.
"""

import itertools
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple, cast

from pairspec import counting
from pairspec.counting import BinLayout, Layout
from pairspec.counting.grading import ONLY_FOR_PHI
from pairspec.files.presets import PARENT_PRESETS
from pairspec.mesh import MESH_VERSION
from pairspec.plan import Method, Origin, Part, parts_of, rules
from pairspec.plan.execute import has_few_randoms
from pairspec.workflow import cost
from pairspec.workflow.config.catalogs import WHOLE_SKY
from pairspec.workflow.jobs import Cost, Job, digest
from pairspec.workflow.layouts import SharedCount, cut_name
from pairspec.workflow.manifest import Manifest
from pairspec.workflow.names import escape, result_name
from pairspec.workflow.plan.graph import Source, first_output, joined
from pairspec.workflow.plan.preparations import SHARED, Preparations
from pairspec.workflow.sizes import CatalogSize
from pairspec.workflow.suite import OBSERVED, files_of

CHUNKS_PER_DD = 8  # in a survey DD is far less work than DR
_LARGE_BOX = 30_000_000  # points
_UPWEIGHT_ROLES = ("data", "parent", "randoms")
_RR = Part("RR", Origin.SUBSETS)


@dataclass(frozen=True)
class Scope:
    """The pairs that one request needs of one member, in one region.

    Attributes:
        id_: The id of the member.
        region: The region of the survey.
        tracers: The two tracers, each 1 or 2.
        method: The method, with this member's treatments. It has `far` if any request does that
            shares these pairs.
        count: The shared count that the request uses.
        bins: The layout of the histograms, or None for the moment tables of that count.
    """

    id_: str
    region: str
    tracers: tuple[int, int]
    method: Method
    count: SharedCount
    bins: BinLayout | None

    @property
    def layout(self) -> Layout | BinLayout:
        return self.bins or self.count.layout

    @property
    def pair(self) -> str:
        """The tracers as "11", "12" or "22"."""
        return "{}{}".format(*self.tracers)

    @property
    def data_roles(self) -> list[str]:
        """The role of the data of each distinct tracer, in the member."""
        return ["data" + "2" * (tracer == 2) for tracer in dict.fromkeys(self.tracers)]


class _Ends(NamedTuple):
    """The name and the subject of a term's jobs, and the roles and files of its two catalogues."""

    name: str
    subject: str
    roles: tuple[str, ...]
    sources: list[Source]


class Measurements(Preparations):
    """The jobs that prepare, count and assemble each member.

    Attributes:
        owners: For each job that only one member needs, the id of that member.
        own_jobs: For each id, the jobs that only this member needs, in order.
    """

    def __init__(self, manifest: Manifest, output: str = "", sample: str = "") -> None:
        super().__init__(manifest, output, sample)
        self._requests = {name: x.settings() for name, x in self.config.requests.items()}
        self._all_roles = {role for x in manifest.members.values() for role, _ in files_of(x)}
        self._results: dict[str, Job] = {}
        written: dict[Job, str] = {}
        for id_ in manifest.members:
            if suffix := self.config.reconstruction and self.config.reconstruction.write:
                written |= dict.fromkeys(self._write_reconstructed(id_, suffix), id_)
            self._results[id_] = self._assemble(id_)
        self.owners = self._owners(written)
        self.own_jobs: dict[str, list[Job]] = {id_: [] for id_ in manifest.members}
        for job in filter(self.owners.__contains__, self.jobs.values()):
            self.own_jobs[self.owners[job]].append(job)

    def _owners(self, written: dict[Job, str]) -> dict[Job, str]:
        users: dict[Job, str | None] = {**written, **{x: id_ for id_, x in self._results.items()}}
        for job in reversed(self.jobs.values()):
            for source, _ in job.sources:
                if users.setdefault(source, users[job]) != users[job]:
                    users[source] = None  # several members need it
        # The shared randoms belong to no member, even while there is only one mock.
        return {x: id_ for x, id_ in users.items() if id_ and x.subject == self._subject(id_)}

    def result(self, id_: str, name: str) -> Source:
        """Returns the .h5 result of one member for the request of this `name`."""
        job = self._results[id_]
        return job, job.outputs[2 * list(self._requests).index(name)]

    def _scope(
        self,
        name: str,
        id_: str,
        region: str,
        tracers: tuple[int, int] | None = None,
        far: bool = False,
    ) -> Scope:
        """Returns the pairs of the request of this `name`, or the same pairs of other `tracers`.

        With `far`, they have far pairs even if no request needs those.
        """
        config, count = self.config, self.manifest.count_of(name)
        tracers = tracers or config.tracers_of(config.requests[name])
        bins, files = config.bin_layouts.get(name), self._roles_of(id_, region)
        roles = {"angular_weights": WHOLE_SKY, "shifted": ("shifted", "shifted2")}
        treatments = tuple(kind for kind in roles if files & {*roles[kind]})
        sharing = (
            ()
            if bins or name in config.shell_layouts
            else config.counts[count.method].keys() & config.joined_requests
        )
        whole = (config.requests[each] for each in sharing)
        far |= any(
            config.tracers_of(x) == tracers and region in config.regions_of(x) for x in whole
        )
        own = config.resolved[name].method
        method = replace(own, treatments=treatments, cross=tracers[0] != tracers[1], far=far)
        return Scope(id_, region, tracers, method, count, bins)

    def _ends(self, scope: Scope, term: str) -> _Ends:
        """Returns what all the counts of one term have in common."""
        id_, region, tracers, method = scope.id_, scope.region, scope.tracers, scope.method
        roles = counting.roles_of(term, method.cross)
        # Within a result, a single tracer is the first.
        ours = [role + "2" if tracers == (2, 2) else role for role in roles]
        owners = dict.fromkeys(self._owner(id_, region, role) for role in ours)
        owner = "+".join(owners) if term == "RR" else escape(id_)
        label = term[:2] if tracers == (1, 1) else f"{term[0]}{tracers[0]}{term[1]}{tracers[1]}"
        sources = [self._prepared(id_, region, role, method.los) for role in ours]
        name = joined(label, owner, region, self.config.rsd_axis(method.los) or "")
        return _Ends(name, self._subject(id_, owner), roles, sources)

    def _sizes(self, scope: Scope) -> tuple[CatalogSize, CatalogSize]:
        """Returns the sizes of both tracers, with the neighbours within the count's own radius."""
        scale = (scope.count.layout.radius / self.layout.radius) ** 3
        typical = (self.manifest.typical_sizes[scope.region][role] for role in scope.data_roles)
        sizes: list[Any] = [x | {"neighbours": x["neighbours"] * scale} for x in typical]
        return sizes[0], sizes[-1]

    def _outer_share(self, scope: Scope) -> float | None:
        """Returns how RR is thinned. If the layout is kept from an earlier run, so is this."""
        wants_xi, join = bool(scope.count.table["r_edges"]), self.manifest.far.get("join", {})
        kinds = scope.count.dr == "mesh", "shifted" in scope.method.treatments
        return counting.outer_share_for(wants_xi, join.get("k_max"), self.config.subsets, *kinds)

    def _split(self, scope: Scope, term: str) -> Job:
        """Returns the job that splits the randoms of a term into subsets."""
        kind = "shifted" if term == "SS" else "randoms"
        name, subject, _, sources = self._ends(scope, term if kind == "shifted" else "RR")
        config, count, name = self.config, scope.count, joined(name, scope.count.folder)
        sizes = [self.manifest.subset_sizes[scope.region][role] for role in scope.data_roles]
        how: dict[str, Any] = {"seed": config.seed, "radius": count.layout.radius}
        how |= {"subsets": config.subsets} if config.subsets else {"sizes": sizes}
        how["graded"] = count.dr == "graded"
        # Settings that do not apply are left out, so that older results keep their lineage.
        how |= _given(outer_share=self._outer_share(scope), box=self.layout.box)
        points = sum(cast(int, x.get(kind, 0)) for x in self._sizes(scope)[: len(sources)])
        return self._add(
            "split", name, subject, [f"subsets/{name}.h5"], sources, cost.splitting(points), **how
        )

    def _upweights(self, scope: Scope) -> Job:
        """Returns the job that measures a member's angular upweights, or reads them.

        Regions that name the same file share the job, which then joins their data and randoms. With
        a preset, each region has its own upweights from a parent sample, as in DESI.
        """
        id_, region, tracers = scope.id_, scope.region, scope.tracers
        member, observed = self.manifest.members[id_], self.manifest.is_observed(id_)
        files = member[region]
        regions = [x for x in member if all(member[x].get(y) == files.get(y) for y in WHOLE_SKY)]
        # With a preset, the targets that have a fibre come from the parent's file too.
        has_preset = self.config.reading(observed, "parent").get("preset") in PARENT_PRESETS
        regions = [region] if has_preset and files.get("parent") else regions
        label = "" if tracers == (1, 1) else f"tracers_{scope.pair}"
        name = joined(escape(id_), region * (len(regions) == 1), label)
        # The ending of each tracer's roles within the job, and in the member.
        endings = {"2" * index: "2" * (x == 2) for index, x in enumerate(dict.fromkeys(tracers))}
        settings: dict[str, Any] = {"paths": files.get("angular_weights", [])}
        sources = []
        if from_parent := not settings["paths"]:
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
                    sources += [self._original(id_, x, kind + theirs) for x in regions]
        sizes = [self.manifest.typical_sizes[x][role] for x in regions for role in scope.data_roles]
        estimate, outputs = cost.upweighting(sizes, from_parent), [f"upweights/{name}.txt"]
        version = [self.manifest.versions[path] for path in settings["paths"]]
        return self._add(
            "upweights", name, self._subject(id_), outputs, sources, estimate, version, **settings
        )

    def _cost(self, scope: Scope, term: str, chunks: int = 1) -> Cost:
        """Returns the cost of counting one chunk of a term."""
        count, ranks = scope.count, self.config.ranks
        work = term, self._sizes(scope), self._subsets(scope), chunks, ranks, count.layout
        if scope.bins:
            return cost.binning(*work, scope.bins)
        return cost.counting(*work, count.dr == "graded", self._outer_share(scope))

    def _counts(self, scope: Scope, part: Part) -> list[Job]:
        """Returns the jobs that count one part, one for each chunk.

        The mesh has no job of its own. The first job of DD takes DR and RD from it.
        """
        if part.origin is Origin.MESH:
            return []
        term, method, count, bins = part.term, scope.method, scope.count, scope.bins
        name, subject, roles, sources = self._ends(scope, term)
        if bins:
            cut = cut_name(method) * (method.theta_cut != (self.config.theta_cut or None))
            name = joined(name, f"bins-{digest(bins.settings)[:8]}", cut)
        name = joined(name, term[3:], count.folder)
        chunks = self.config.chunks
        if term == "DD" and not method.box:
            chunks = -(-chunks // CHUNKS_PER_DD)
        if self._key("count", f"{name}/0") in self.jobs:
            return [self.jobs[self._key("count", f"{name}/{chunk}")] for chunk in range(chunks)]

        upweighted = "D" in term and "angular_weights" in method.treatments
        if upweighted:
            sources.append(first_output(self._upweights(scope)))
        if part.origin is Origin.SUBSETS:
            sources.append(first_output(self._split(scope, term)))
        common = {"term": term, "roles": roles, "chunks": chunks}
        common |= {"bins": bins.settings} if bins else {"table": count.table}
        common |= _given(theta_cut=method.theta_cut, upweighted=upweighted)
        jobs, estimate, far = [], self._cost(scope, term, chunks), self.manifest.far
        sizes = self._sizes(scope)[: len(scope.data_roles)]
        ranks = 1 if method.box else self.config.ranks  # these share the work on the meshes
        if has_few_randoms(term) and method.far and far["join"].get("k_max"):
            common["join"] = self._join(scope)
        for chunk in range(chunks):
            settings: dict[str, Any] = common | {"chunk": chunk}
            inputs, own, is_first_dd = sources, estimate, term == "DD" and chunk == 0
            if is_first_dd and method.dr == "mesh":
                inputs = [*sources, first_output(self._smooth(scope))]
                own = cost.plus(own, cost.mesh_terms(sizes, count.layout), ranks)
                settings["mesh"] = True
            if is_first_dd and method.far:
                own = cost.plus(own, cost.far_pairs(far, len(sizes), count.layout), ranks)
            if is_first_dd and part.origin is Origin.MODES:
                settings |= {"join": self._join(scope), "k_edges": far["k_edges"]}
                is_shifted = "shifted" in method.treatments
                if is_shifted or not method.box:  # the field on the mesh is D − S or D − R
                    others = self._ends(scope, "SS" if is_shifted else "RR")
                    inputs = [*sources[: len(roles)], *others.sources, *sources[len(roles) :]]
                    settings["roles"] = (*roles, *others.roles)
                    own = cost.plus(own, cost.far_randoms(far, sizes), ranks)
            if (term, chunk) == ("RR", 0) and method.far and method.dr != "mesh":
                own = cost.plus(own, cost.far_randoms(far, sizes))
                settings["join"] = self._join(scope)
            path, outputs = f"{name}/{chunk}", [f"counts/{name}/{chunk}.h5"]
            # A count has no version: that of the kernel is in the lineage of its sources.
            jobs.append(self._add("count", path, subject, outputs, inputs, own, **settings))
        return jobs

    def _is_whole(self, scope: Scope) -> bool:
        """Says whether one job makes all the counts of a scope, and stores nothing else.

        That is so if the member has its own randoms, and they need not all be sorted.
        """
        roles = (role.replace("data", "randoms") for role in scope.data_roles)
        owners = (self._owner(scope.id_, scope.region, role) for role in roles)
        own = escape(scope.id_), OBSERVED
        is_rough = scope.method.dr == "mesh" and self._outer_share(scope) == ONLY_FOR_PHI
        return is_rough and all(x in own for x in owners)

    def _whole(self, scope: Scope) -> Job:
        """Returns the job that takes a member from its catalogue files to all its counts."""
        id_, region, method, config = scope.id_, scope.region, scope.method, self.config
        files, observed = {}, self.manifest.is_observed(id_)
        for ending, data in zip(("", "2"), scope.data_roles, strict=False):
            for kind in ("data", "randoms"):
                paths = self.manifest.members[id_][region][role := data.replace("data", kind)]
                files[kind + ending] = paths, config.reading(observed, role)
        paths = [path for each, _ in files.values() for path in each]
        upweighted = "angular_weights" in method.treatments
        name = joined(f"all{scope.pair}", escape(id_), region, scope.count.folder)
        sizes, far = self._sizes(scope)[: len(scope.data_roles)], self.manifest.far
        counted = [self._cost(scope, term) for term in ("DD", "RR")]
        return self._add(
            "measure",
            name,
            self._subject(id_),
            [f"counts/{name}.h5"],
            [first_output(self._upweights(scope))] if upweighted else [],
            cost.measuring(far, sizes, counted, config.ranks),
            [counting.KERNEL_VERSION, MESH_VERSION, self._versions(paths)],
            paths=paths,
            files=files,
            cosmology=config.cosmology and asdict(config.cosmology),
            table=scope.count.table,
            join=self._join(scope),
            options={"seed": config.seed, "mesh_cell": config.mesh_cell},
            theta_cut=method.theta_cut,
        )

    def _is_field(self, name: str, scope: Scope) -> bool:
        """Says whether one job takes a member from its files to a request's counts.

        That is so for a grid, for a box that is turned or stretched, and for one that is so large
        that it is painted piece by piece. It is also so for a bispectrum without R0, in any survey.
        """
        sizes, join = self._sizes(scope), self.manifest.far.get("join", {})
        if self.config.resolved[name].features & {rules.AXES, "stretch", rules.MESH_TRIPLES}:
            return True
        is_painted = name in self.config.joined_requests and join["near_radius"] == 0
        is_large = max(x["data"] for x in sizes) > _LARGE_BOX and not scope.method.treatments
        return is_painted and (is_large or any("grid" in x for x in sizes))

    def _field(self, name: str, scope: Scope) -> Job:
        """Returns the job that measures one request in one region, as a single command would."""
        id_, region, config, files, ready = scope.id_, scope.region, self.config, {}, {}
        member, observed = self.manifest.members[id_][region], self.manifest.is_observed(id_)
        los = (config.requests[name].los or config.los) if scope.method.box else None
        known, axis = self._roles_of(id_, region), los and los[-1]
        for ending, data in zip(("", "2"), scope.data_roles, strict=False):
            for kind in (
                x for x in ("data", "randoms", "shifted") if data.replace("data", x) in known
            ):
                role = data.replace("data", kind)
                if config.reconstruction and kind != "randoms":
                    ready[kind + ending] = self._prepared(id_, region, role, axis)
                else:
                    files[kind + ending] = member[role], config.reading(observed, role, axis)
        paths, sizes = [x for each, _ in files.values() for x in each], self._sizes(scope)
        options = {x: getattr(config, x) for x in ("stretch", "seed", "subsets", "mu_orders")}
        if any("grid" in x for x in sizes):
            options |= {"assignment": config.assignment, "centred": config.centred}
        far = self.manifest.far if name in config.joined_requests else None
        if shells := config.shell_layouts.get(name):
            estimate = cost.mesh_triples(sizes[0], name, len(los or "z"), shells.has_three_sides)
        else:
            work = far, sizes[: len(scope.data_roles)], self._cost(scope, "DD"), len(los or "z")
            estimate = cost.measuring_field(*work, scope.count.layout)
        return self._add(
            "measure_field",
            path := joined("field", name, escape(id_), region),
            self._subject(id_),
            [f"counts/{path}.h5"],
            list(ready.values()),
            estimate,
            [counting.KERNEL_VERSION, MESH_VERSION, self._versions(paths)],
            paths=paths,
            files=files,
            cosmology=config.cosmology and asdict(config.cosmology),
            request=self._requests[name],
            options=options | {"box": self.layout.box, "los": los},
            **_given(roles=list(ready)),
        )

    def _jobs_of(self, scope: Scope) -> list[Job]:
        """Returns the jobs whose outputs add up to the pair counts of a scope."""
        if self._is_whole(scope):
            return [self._whole(scope)]
        return [job for x in parts_of(scope.method, scope.layout) for job in self._counts(scope, x)]

    def _join(self, scope: Scope) -> dict[str, Any]:
        """Returns the fields of the suite's join. Only a count with odd multipoles keeps `odd`."""
        join: dict[str, Any] = self.manifest.far["join"]
        return join | {"odd": scope.count.layout.odd} if join.get("odd") else join

    def _smooth(self, scope: Scope) -> Job:
        """Returns the job that puts the randoms on a mesh. Mocks that share RR share this too."""
        rr, far = self._counts(scope, _RR)[0], self.manifest.far
        name, ends = rr.name.removesuffix("/0"), self._sizes(scope)[: len(scope.data_roles)]
        estimate, settings = cost.smoothing(ends, scope.count.layout), {}
        if scope.method.far:
            estimate = cost.plus(estimate, cost.far_randoms(far, ends))
            upweighted = bool(self._all_roles & {*WHOLE_SKY})
            settings = _given(theta_cut=scope.method.theta_cut, upweighted=upweighted)
            settings["join"] = self._join(scope)
        return self._add(
            "smooth",
            name,
            rr.subject,
            [f"mesh/{name}.h5"],
            rr.sources,
            estimate,
            MESH_VERSION,
            roles=rr.settings["roles"],
            table=scope.count.table,
            cell=self.config.mesh_cell,
            **settings,
        )

    def _triples(self, scope: Scope, table: dict[str, Any]) -> list[Job]:
        """Returns the jobs that count triples in this layout, one for each term and chunk."""
        id_, region, method, count = scope.id_, scope.region, scope.method, scope.count
        chunks = self.config.chunks
        layout, (role,) = counting.TripleLayout(**table, box=method.box), scope.data_roles
        data, tracer = [self._prepared(id_, region, role, method.los)], role[4:]
        # RR has the same randoms and subsets, and names their owner.
        randoms = [] if layout.box else [*self._counts(scope, _RR)[0].sources]
        work = self._sizes(scope)[0], count.layout.radius, self._subsets(scope), chunks
        jobs = []
        for (term, _), chunk in itertools.product(parts_of(method, layout), range(chunks)):
            owner = self._owner(id_, region, "randoms" + tracer if term == "RRR" else role)
            path = joined(term + tracer, owner, region, layout.name, count.folder, str(chunk))
            estimate = cost.counting_triples(term, *work, self.config.ranks, layout)
            subject, outputs = self._subject(id_, owner), [f"counts/{path}.h5"]
            sources = randoms if term == "RRR" else data + randoms
            settings: dict[str, Any] = {"term": term, "table": table, "box": layout.box}
            settings |= {"chunk": chunk, "chunks": chunks}
            jobs.append(self._add("triples", path, subject, outputs, sources, estimate, **settings))
        return jobs

    def _subsets(self, scope: Scope) -> int:
        """Returns the expected number of subsets, for the estimate of the cost."""
        size = self.manifest.subset_sizes[scope.region][scope.data_roles[0]]
        ratio = self._sizes(scope)[0]["randoms"] / max(size, 1)
        return self.config.subsets or counting.default_subsets(ratio)

    def _assemble(self, id_: str) -> Job:
        """Returns the job that makes all results of one member, and adds the jobs that it needs."""
        places: dict[Job, int] = {}

        def place(jobs: list[Job]) -> list[int]:
            """Makes these jobs inputs, and returns their indices among the inputs."""
            return [places.setdefault(job, len(places)) for job in jobs]

        results, outputs, copies, every_scope = [], [], [], []
        for name, request in self.config.requests.items():
            scopes = [self._scope(name, id_, x) for x in self.config.regions_of(request)]
            field = self._is_field(name, scopes[0])
            every_scope += [] if field else scopes
            counts = [place([self._field(name, x)] if field else self._jobs_of(x)) for x in scopes]
            table = None if field else self.manifest.triples.get(name)
            triples = [place(self._triples(x, table)) for x in scopes if table]
            fit = [] if scopes[1:] or field else self._fit(name, scopes[0])
            inputs = {"counts": counts, "triples": triples, "fit": place(fit)}
            results.append({"request": self._requests[name], **inputs})
            for suffix in (".h5", ".txt"):
                outputs.append(f"{request.statistic.name}/{name}/{result_name(id_)}{suffix}")
                copies.append(f"{request.statistic.name}/{name}/{id_}{suffix}")
        unmatched = [place(pair) for pair in self._unmatched(every_scope)]
        return self._add(
            "assemble",
            result_name(id_),
            self._subject(id_),
            outputs,
            list(map(first_output, places)),
            cost.assembling(len(places), len(results), self.layout),
            copies=copies if copies != outputs else [],
            results=results,
            warnings=[x.warning for x in self.config.resolved.values() if x.warning],
            **_given(unmatched=unmatched),
        )

    def _unmatched(self, scopes: list[Scope]) -> list[list[Job]]:
        """Returns the jobs that prepare a tracer and its own randoms, if no count compares the two.

        DR of two tracers pairs each with the other's randoms, and DS takes the place of DR.
        """
        wanted: dict[tuple[Job, ...], None] = {}  # a set that keeps its order
        compared = set()
        scopes = [] if self.config.reconstruction else scopes  # its job has compared them
        for scope in (x for x in scopes if not (x.method.box or self._is_whole(x))):
            method = scope.method
            kinds = ["randoms", "shifted"] if "shifted" in method.treatments else ["randoms"]
            for data, kind in itertools.product(scope.data_roles, kinds):
                roles = data, data.replace("data", kind)
                each = (self._prepared(scope.id_, scope.region, x, method.los) for x in roles)
                pair = tuple(job for job, _ in each)
                wanted[pair] = None
                if method.dr == "mesh" or (kind == kinds[-1] and not method.cross):
                    compared.add(pair)
        return [list(pair) for pair in wanted if pair not in compared]

    def _fit(self, name: str, scope: Scope) -> list[Job]:
        """Returns the job that fits Φ once for all mocks, or no job if each has its own Φ.

        That is so if a mock has its own randoms, and with `phi: none`, which uses the data too.
        """
        request = self.config.requests[name]
        has_rr = not (scope.bins or scope.method.box or self._is_whole(scope))
        rr = self._counts(scope, _RR) if has_rr else []
        if not rr or rr[0].name.split("/")[1] != SHARED or request.estimator().phi == "none":
            return []
        if known := self.jobs.get(self._key("fit", name)):
            return [known]
        outputs, sources = [f"correction/{name}.h5"], list(map(first_output, rr))
        how = {"radius": request.estimator().radius, "phi": request.estimator().phi}
        how |= _given(near=name in self.config.joined_requests)
        return [self._small("fit", name, outputs, sources, **how)]


def _given(**settings: Any) -> dict[str, Any]:
    """Returns those of a job's settings that apply to it."""
    return {name: value for name, value in settings.items() if value}
