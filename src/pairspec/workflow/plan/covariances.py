"""The jobs that make covariances."""

from itertools import combinations_with_replacement

from pairspec.covariance.basis import Basis
from pairspec.covariance.triangle_kernel import seconds_for
from pairspec.plan import rules
from pairspec.plan.parts import parts_of_theory
from pairspec.workflow import cost
from pairspec.workflow.config import Theory
from pairspec.workflow.jobs import Cost, Job
from pairspec.workflow.manifest import Manifest
from pairspec.workflow.names import MATRICES, THEORY_FIGURES
from pairspec.workflow.plan.graph import Source, first_output, joined
from pairspec.workflow.plan.jackknife import Jackknives
from pairspec.workflow.suite import OBSERVED


class Covariances(Jackknives):
    """Adds the jobs of the sample, jackknife and theory covariances to the measurements."""

    def __init__(self, manifest: Manifest) -> None:
        super().__init__(manifest)
        self._suites = self._sample_covariances() if len(manifest.mocks) > 1 else {}
        self._reference = next(iter(manifest.samples))  # the data, or else the first mock
        self._jackknives = self._jackknife(self._reference) if self.config.jackknife else {}
        self._theories: dict[str, Source] = {}
        if self.config.theory:
            self._theory(self.config.theory, self._jackknives | self._suites)

    def _sample_covariances(self) -> dict[str, Source]:
        """Adds a sample covariance for each group of requests, and returns them by name."""
        suites: dict[str, Source] = {}
        for name, parts in self.config.groups.items():
            if name in self.config.joint:
                sources = [suites[part] for part in parts]
            else:
                sources = [self._result(id_, name) for id_ in self.manifest.mocks]
            files = [f"covariance/{name}/{file}" for file in MATRICES]
            suites[name] = first_output(self._small("covariance", name, files, sources, title=name))
        return suites

    def _theory(self, theory: Theory, estimates: dict[str, Source]) -> None:
        """Adds a theory covariance for each group that can have one, compared with `estimates`."""
        config = self.config
        for name, parts in config.groups_with(rules.THEORY).items():
            requests = [config.requests[part] for part in parts]
            omegas = [self._omega(theory, parts[0], x) for x in config.regions_of(requests[0])]
            sources = [first_output(job) for jobs in omegas for job in jobs]
            sampling = omegas[0][0].cost
            triples = [x.estimator() for x in requests if x.statistic.points == 3]
            seconds = 5 + len(parts) * sum(map(seconds_for, triples))
            estimate = Cost(seconds, sampling.memory / config.ranks, sampling.disk)
            job = self._add(
                "theory",
                name,
                f"the theory of {name}",
                [f"covariance/{name}/theory{suffix}" for suffix in (".h5", ".txt")],
                [*sources, estimates[name]] if name in estimates else sources,
                estimate,
                regions=[[sources.index(first_output(job)) for job in jobs] for jobs in omegas],
                requests={
                    part: (self._requests[part], "{}{}".format(*config.tracers_of(request)))
                    for part, request in zip(parts, requests, strict=True)
                },
                alpha=theory.alpha,
                noise=theory.noise,
                **theory.model_dump(include={"calibrate"}, exclude_defaults=True),
            )
            self._theories[name] = first_output(job)
            figures = [f"plots/{name}/{file}" for file in THEORY_FIGURES]
            drawing = Cost(5, estimate.memory, 0)
            self._add("plot_theory", name, name, figures, [self._theories[name]], drawing)
            if theory.calibrate:
                figures = [f"plots/{name}/calibration.png"]
                self._add("plot_calibration", name, name, figures, [self._theories[name]], drawing)

    def _omega(self, theory: Theory, request: str, region: str) -> list[Job]:
        """Returns the jobs that sample Ω in one region. All requests of one count share them."""
        config, count = self.config, self.manifest.count_of(request)
        table = count.table
        id_ = theory.catalog or (self.manifest.mocks or [OBSERVED])[0]
        tracers = config.tracers_in_use()
        kinds = ["data"] if self.layout.box else ["data", "randoms"]
        roles = [kind + tracer for tracer in tracers for kind in kinds]
        jobs, places = [self._prepare(id_, region, role, count.layout.los) for role in roles], {}
        for first, second in combinations_with_replacement([int(x or 1) for x in tracers], 2):
            scope = self._scope(request, id_, region, (first, second))
            needed = parts_of_theory(scope.method, count.layout, bool(theory.xi))
            counts = [job for part in needed for job in self._counts(scope, part)]
            places[scope.pair] = list(range(len(jobs), len(jobs) + len(counts)))
            jobs += counts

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
                list(map(first_output, jobs)),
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
