"""The jobs that make covariances."""

from itertools import combinations_with_replacement
from typing import Any

from pairspec.covariance.basis import Basis
from pairspec.covariance.triangle_kernel import seconds_for
from pairspec.plan import rules
from pairspec.plan.parts import parts_of_theory
from pairspec.workflow import cost
from pairspec.workflow.config.analysis import Matrix, Theory
from pairspec.workflow.jobs import Cost, Job
from pairspec.workflow.manifest import Manifest
from pairspec.workflow.names import MATRICES, THEORY_FIGURES
from pairspec.workflow.plan.graph import Source, first_output, joined
from pairspec.workflow.plan.jackknife import Jackknives
from pairspec.workflow.suite import OBSERVED


class Covariances(Jackknives):
    """Adds the jobs of the sample, jackknife and theory covariances to the measurements."""

    def __init__(self, manifest: Manifest, output: str = "", sample: str = "") -> None:
        super().__init__(manifest, output, sample)
        self.suites = self._sample_covariances() if len(manifest.mocks) > 1 else {}
        self._reference = next(iter(manifest.members))  # the data, or else the first mock
        self._jackknives = self._jackknife(self._reference) if self.config.jackknife else {}
        self._theories: dict[str, Source] = {}
        if theory := self.config.theory:
            self._theories = {
                x: self._theory(theory, x) for x in self.config.groups_with(rules.THEORY)
            }
        self._matrices = {x: self._given_matrix(x, y) for x, y in self.config.matrices.items()}

    def _sample_covariances(self) -> dict[str, Source]:
        """Adds a sample covariance for each group of requests, and returns them by name."""
        suites: dict[str, Source] = {}
        for name, parts in self.config.groups.items():
            if name in self.config.joint:
                sources = [suites[part] for part in parts]
            else:
                sources = [self.result(id_, name) for id_ in self.manifest.mocks]
            files = [f"covariance/{name}/{file}" for file in MATRICES]
            suites[name] = first_output(self._small("covariance", name, files, sources, title=name))
        return suites

    def _given_matrix(self, name: str, matrix: Matrix) -> Source:
        """Adds the job that checks the user's own matrix against the results that it is for."""
        parts, version = self.config.groups[name], self.manifest.versions[matrix.file]
        sources = [self.result(self._reference, part) for part in parts]
        settings = {"paths": [matrix.file], "mocks": matrix.mocks, "blocks": parts}
        outputs = [f"covariance/{name}/given.h5"]
        return first_output(
            self._small("matrix", name, outputs, sources, version=version, **settings)
        )

    def _theory(self, theory: Theory, name: str) -> Source:
        """Adds the theory covariance of a group, compared with any mocks or jackknife."""
        config, parts = self.config, self.config.groups[name]
        requests = [config.requests[part] for part in parts]
        regions, version = config.regions_of(requests[0]), None
        settings: dict[str, Any] = {}
        likes = [
            self.result(self._catalog_of(theory), x) for x in parts if x in config.shell_layouts
        ]
        if config.uses_windows(name, self._all_roles):
            counted = [x for x in parts if x not in config.shell_layouts]
            find = self._windows if counted else self._windows_of_triples
            integrals = [[find(theory, (counted or parts)[0], region)] for region in regions]
            estimate = cost.window_theory(sum(map(config.elements, parts)), len(regions))
            pairs = list(integrals[0][0].settings["counts"]) or ["11"]
            version = self._versions(theory.files)
            settings = {
                x: dict(zip(pairs, getattr(theory, x), strict=False)) for x in ("xi", "power")
            }
            settings |= theory.model_dump(include={"pk", "pk_column"}) | {
                "strict": not config.has_released_theory
            }
        else:
            integrals = [self._omega(theory, parts[0], region) for region in regions]
            sampling, triples = (
                integrals[0][0].cost,
                (x for x in requests if x.statistic.points == 3),
            )
            seconds = 5 + len(parts) * sum(seconds_for(x.estimator()) for x in triples)
            estimate = Cost(seconds, sampling.memory / config.ranks, sampling.disk)
        sources = [first_output(job) for jobs in integrals for job in jobs] + likes
        compared = (self._jackknives | self.suites).get(name)
        if not compared and name in config.near_jackknives:
            compared = self._near_jackknife(self._reference, name)
        job = self._add(
            "theory",
            name,
            f"the theory of {name}",
            [f"covariance/{name}/theory{suffix}" for suffix in (".h5", ".txt")],
            [*sources, compared] if compared else sources,
            estimate,
            version,
            regions=[[sources.index(first_output(job)) for job in jobs] for jobs in integrals],
            requests={
                part: (self._requests[part], "{}{}".format(*config.tracers_of(request)))
                for part, request in zip(parts, requests, strict=True)
            },
            alpha=theory.alpha,
            noise=theory.noise,
            **theory.model_dump(include={"calibrate"}, exclude_defaults=True),
            **settings,
        )
        source, drawing = first_output(job), Cost(5, estimate.memory, 0)
        figures = [f"plots/{name}/{file}" for file in THEORY_FIGURES]
        self._add("plot_theory", name, name, figures, [source], drawing)
        if theory.calibrate or (compared and compared[0].stage == "near_jackknife"):
            figures = [f"plots/{name}/calibration.png"]
            self._add("plot_calibration", name, name, figures, [source], drawing)
        return source

    def _catalog_of(self, theory: Theory) -> str:
        """Returns the id of the member that gives the theory its footprint and its clustering."""
        return theory.catalog or (self.manifest.mocks or [OBSERVED])[0]

    def _pairs(self) -> list[tuple[int, int]]:
        """Returns each pair of the tracers that are in use. A theory needs the counts of all."""
        tracers = [int(x or 1) for x in self.config.tracers_in_use()]
        return list(combinations_with_replacement(tracers, 2))

    def _windows(self, theory: Theory, request: str, region: str) -> Job:
        """Returns the job that finds the window functions of one region and one count."""
        config, count, id_ = self.config, self.manifest.count_of(request), self._catalog_of(theory)
        roles, sharing = self._roles(id_, region), config.counts[count.method].keys()
        asked = {
            config.tracers_of(x)
            for x in map(config.requests.get, sharing)
            if x and region in config.regions_of(x)
        }
        sources, places = [self._prepared(id_, region, x, count.layout.los) for x in roles], {}
        for tracers in self._pairs():
            # The spectrum of a pair that no request has needs far pairs too.
            far = tracers not in asked and bool(sharing & config.joined_requests)
            counts = self._jobs_of(scope := self._scope(request, id_, region, tracers, far))
            places[scope.pair] = list(range(len(sources), len(sources) + len(counts)))
            sources += map(first_output, counts)
        sizes = [x for role, x in self.manifest.typical_sizes[region].items() if role in roles]
        name = joined(region, count.folder, "0")
        estimate, outputs = cost.windows(sizes, len(places), count.layout), [f"windows/{name}.h5"]
        return self._add(
            "windows", name, "the theory", outputs, sources, estimate, roles=roles, counts=places
        )

    def _windows_of_triples(self, theory: Theory, request: str, region: str) -> Job:
        """Does the same for a bispectrum from a mesh, whose job counts the pairs for itself."""
        config, id_ = self.config, self._catalog_of(theory)
        roles, method = self._roles(id_, region), config.resolved[request].method
        sources = [self._prepared(id_, region, x, method.los) for x in roles]
        options = {"seed": config.seed} | (
            {"box": method.box, "los": method.los} if method.box else {}
        )
        k_max, name = float(config.shell_layouts[request].bins.max()), joined(region, "B", request)
        size = self.manifest.typical_sizes[region]["data"]
        # The spectrum costs no more than the bispectrum, whose mesh reaches as far.
        own, of_mesh = (
            cost.windows([size], 1, self.layout),
            cost.mesh_triples(size, request, 1, False),
        )
        estimate = Cost(own.seconds + of_mesh.seconds, own.memory + of_mesh.memory, own.disk)
        settings: dict[str, Any] = {
            "roles": roles,
            "counts": {},
            "k_max": k_max,
            "options": options,
        }
        outputs = [f"windows/{name}.h5"]
        return self._add("windows", name, "the theory", outputs, sources, estimate, **settings)

    def _omega(self, theory: Theory, request: str, region: str) -> list[Job]:
        """Returns the jobs that sample Ω in one region. All requests of one count share them."""
        config, count = self.config, self.manifest.count_of(request)
        table = count.table
        id_, tracers = self._catalog_of(theory), config.tracers_in_use()
        kinds = ["data"] if self.layout.box else ["data", "randoms"]
        roles = [kind + tracer for tracer in tracers for kind in kinds]
        sources, places = [self._prepared(id_, region, x, count.layout.los) for x in roles], {}
        for pair in self._pairs():
            scope = self._scope(request, id_, region, pair)
            needed = parts_of_theory(scope.method, count.layout, bool(theory.xi))
            counts = [job for part in needed for job in self._counts(scope, part)]
            places[scope.pair] = list(range(len(sources), len(sources) + len(counts)))
            sources += map(first_output, counts)

        # The basis is as fine as the counts, so that a change of bins needs no new sampling.
        wanted = config.layout_settings(count.method)
        limits = {key: max(table[key], wanted[key]) for key in ("radius", "k_max", "ell_max")}
        shortest = min(filter(None, [table["smallest_r0"], wanted["smallest_r0"]]), default=None)
        basis = Basis.for_request(**limits, smallest_r0=shortest, r_edges=wanted["r_edges"])
        parts = 1 if self.layout.box else theory.jobs
        # An Ω of format 1 or 2 does not record its box, which the theory of a bispectrum needs.
        has_triples = bool(config.groups_with(rules.THEORY).keys() & config.triple_requests.keys())
        typical = self.manifest.typical_sizes[region][roles[0]]
        return [
            self._add(
                "omega",
                name := joined(region, count.folder, str(part)),
                "the theory",
                [f"omega/{name}.h5"],
                sources,
                cost.sampling(typical, len(basis), len(places), theory.noise, parts, config.ranks),
                [self.manifest.versions[path] for path in theory.xi] + ["box"] * has_triples,
                roles=roles,
                counts=places,
                xi=dict(zip(places, theory.xi, strict=False)),
                table=table,
                edges=basis.edges.tolist(),
                orders=basis.orders,
                noise=theory.noise,
                seed=config.seed,
                part=part,
                parts=parts,
            )
            for part in range(parts)
        ]
