"""The jobs of a config that has several samples: those of each, and those that join them."""

from collections.abc import Mapping
from pathlib import Path

from pairspec.base import InputError
from pairspec.covariance.matrix import check_size
from pairspec.files.records import stamp
from pairspec.workflow.config import Config
from pairspec.workflow.config.samples import JOINT, Samples, parse_samples
from pairspec.workflow.jobs import Job, read_json, write_json
from pairspec.workflow.manifest import LARGEST_NODE, Manifest
from pairspec.workflow.names import MATRICES, SUITE_FIGURES
from pairspec.workflow.plan.analysis import Plan
from pairspec.workflow.plan.graph import SAMPLES_FILE, Graph, first_output
from pairspec.workflow.wording import naming_keys


class SurveyPlan(Graph):
    """All the jobs of a run of several samples. It is used as a `Plan` of one sample is.

    Attributes:
        samples: The plan of each sample, by name.
        owners: As in `Plan`.
        own_jobs: For each id, its jobs in all samples. One batch does them, and so reads the
            files of that mock once.
        fit_notes: A line for the user on each joint across samples that is not exported.
    """

    def __init__(self, samples: Samples, manifests: Mapping[str, Manifest]) -> None:
        super().__init__(next(iter(manifests.values())), samples.output, JOINT)
        self._given = samples
        self.samples: dict[str, Plan] = {}
        self.owners: dict[Job, str] = {}
        self.own_jobs: dict[str, list[Job]] = {}
        self.fit_notes: list[str] = []
        for name, manifest in manifests.items():
            with naming_keys(f"sample {name}"):
                self.samples[name] = plan = Plan(manifest, samples.output, name)
            self.jobs |= plan.jobs
            self.owners |= plan.owners
            for id_, jobs in plan.own_jobs.items():
                self.own_jobs.setdefault(id_, []).extend(jobs)
        for name, blocks in samples.joint.items():
            with naming_keys(f"joint.{name}"):
                self._joint(name, blocks)
        for name, plan in self.samples.items():
            if plan.config.reconstruction:
                self._before_and_after(name, plan)
        self._finish()

    def _joint(self, name: str, blocks: list[tuple[str, str]]) -> None:
        """Adds the covariance of the mocks across samples, and its figures."""
        plans = [(self.samples[sample], request) for sample, request in blocks]
        if len({tuple(x.manifest.mocks) for x, _ in plans}) > 1 or not plans[0][0].suites:
            raise InputError("its samples need two or more mocks, with the same ids")
        check_size(sum(x.config.elements(request) for x, request in plans))
        names, files = list(map(".".join, blocks)), [f"covariance/{name}/{x}" for x in MATRICES]
        suites = [plan.suites[request] for plan, request in plans]
        suite = self._small("covariance", name, files, suites, title=name, blocks=names)
        data = [result for plan, request in plans for result in plan.observed(request)]
        sources = [first_output(suite), *data * (len(data) == len(plans))]
        self._small("plot_suite", name, [f"plots/{name}/{x}" for x in SUITE_FIGURES], sources)
        if any(plan.config.exports for plan, _ in plans):
            self.fit_notes.append(
                f"warning: {name} is not exported, since it joins samples. After the run, give its "
                f"results and {suite.outputs[0]} to `pairspec export`."
            )

    def _before_and_after(self, sample: str, after: Plan) -> None:
        """Adds figures that compare a sample with its twin: the same one, not reconstructed."""
        twins = (x for x in self.samples.values() if _are_twins(x.config, after.config))
        if (before := next(twins, None)) is None:
            return
        for request in after.config.spectra | after.config.correlations:
            ours, theirs = (x.config.requests.get(request) for x in (after, before))
            if type(ours) is not type(theirs) or not {*ours.ells} & {*theirs.ells}:  # type: ignore[union-attr]
                continue
            both, name = (before, after), f"{sample}.{request}"
            data = [result for plan in both for result in plan.observed(request)]
            mocks = [x.suites[request] for x in both if request in x.suites]
            sources = data + mocks or [x.result(x.manifest.mocks[0], request) for x in both]
            title = f"{before.sample} and {sample}"
            self._small(
                "plot_reconstruction",
                name,
                [f"plots/{name}/reconstruction.png"],
                sources,
                title=title,
            )

    def save(self) -> None:
        for plan in self.samples.values():
            plan.manifest.save()
        record = {"config": self._given.values, "folders": [*self.samples, JOINT]}
        write_json(Path(self.output, SAMPLES_FILE), stamp("samples") | record)


def _are_twins(before: Config, after: Config) -> bool:
    is_same = (before.catalogs, before.cosmology) == (after.catalogs, after.cosmology)
    return is_same and not before.reconstruction


AnyPlan = Plan | SurveyPlan


def plan_for(samples: Samples, memory: float = LARGEST_NODE) -> AnyPlan:
    """Plans a run, from the user's files. A mesh that needs more bytes than `memory` is refused."""
    if not samples.are_named:
        return Plan(Manifest.resolve(samples.common, memory))
    if Path(samples.output).is_file():
        raise InputError(f"output: {samples.output} is a file, not a folder")
    manifests = {}
    for name, config in samples.configs.items():
        with naming_keys(f"sample {name}"):
            manifests[name] = Manifest.resolve(config, memory, Path(samples.output))
    return SurveyPlan(samples, manifests)


def stored_samples(root: Path) -> Samples:
    """Returns the config of the last run in an output folder."""
    if stored := read_json(root / SAMPLES_FILE):
        return parse_samples(stored["config"], str(root / SAMPLES_FILE))
    config = Manifest.load(root).config
    return Samples(config.output, {"": config}, {}, {})


def stored_plan(root: Path) -> AnyPlan:
    """Returns the plan of the last run in an output folder."""
    if not read_json(root / SAMPLES_FILE):
        return Plan(Manifest.load(root))
    samples = stored_samples(root)
    return SurveyPlan(samples, {name: Manifest.load(root / name) for name in samples.configs})
