"""The graph of jobs, in which each job points to the jobs that make its inputs."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from pairspec.workflow import cost
from pairspec.workflow.jobs import Cost, Job, full_name, read_json
from pairspec.workflow.manifest import Manifest
from pairspec.workflow.names import visible_root

# These stages are slow, so a change to pairspec's Python code does not make them run again.
COUNTING = (
    "prepare",
    "reconstruct",
    "split",
    "smooth",
    "upweights",
    "count",
    "measure",
    "triples",
    "measure_field",
)
INTERMEDIATE = (*COUNTING, "fit", "omega", "windows")  # their outputs are only inputs of later jobs
RETIRED = "retired"  # the folder for old results that the config does not ask for
SAMPLES_FILE = "samples.json"  # holds a config of several samples; each has its own manifest
_NO_RESULTS = (*INTERMEDIATE, "sources")  # folders of receipts
_BY_PRODUCTS = {
    "covariance": "covariance/{}/precision.txt",
    "theory": "covariance/{}/theory_precision.txt",
    "export": "export/{}.sacc",
    "lsstypes": "export/lsstypes/{}.h5",
    "times": "report.html",
}

Source = tuple[Job, str]  # an input: the job that makes it, and its path


class Graph:
    """The jobs of a config. Subclasses add them, and this class finds those that must run.

    Attributes:
        output: The output folder of the whole run, as the config gives it.
        root: The same folder, as Snakemake must see it.
        sample: The folder within it that holds the files of the jobs that are added here.
        jobs: The jobs, by stage and full name. Each comes after the jobs that make its inputs.
    """

    def __init__(self, manifest: Manifest, output: str = "", sample: str = "") -> None:
        self.manifest, self.config, self.layout = manifest, manifest.config, manifest.layout
        self.output, self.sample = output or self.config.output, sample
        self.root = visible_root(self.output)
        self.jobs: dict[tuple[str, str], Job] = {}

    @property
    def final(self) -> list[Job]:
        """The jobs whose outputs are results."""
        return [job for job in self.jobs.values() if job.stage not in INTERMEDIATE]

    def pending(self, wanted: Iterable[Job] | None = None, forced: Iterable[Job] = ()) -> list[Job]:
        """Returns the jobs that must run to complete the `wanted` jobs (by default, `final`).

        A `forced` job runs again even if it is done, and so do the jobs that depend on it. A
        missing file does not have that effect: it would be made again with the same content, so the
        files that were made from it stay valid. The same goes for a damaged file.
        """
        redone = set(forced)
        for job in self.jobs.values() if redone else ():
            if any(source in redone for source, _ in job.sources):
                redone.add(job)
        needed, due = set(self.final if wanted is None else wanted), set()
        suspects: set[Job] = set()  # their outputs may be the reason why another job failed
        for job in reversed(self.jobs.values()):
            if job in needed and (job in redone or not job.is_done(thorough=job in suspects)):
                due.add(job)
                needed.update(sources := [source for source, _ in job.sources])
                suspects.update(sources if job.failure() else ())
        last = self.jobs["times", "all"]  # it gathers the times and the warnings of all the others
        if due and last in needed:
            due.add(last)
        return [job for job in self.jobs.values() if job in due]

    def retire(self) -> list[str]:
        """Moves results that the config does not ask for into the folder `retired`.

        They could otherwise be mistaken for current results. Returns their paths, relative to the
        output folder.
        """
        whole, moved = Path(self.root), []
        planned = {Path(job.receipt): {*job.outputs, *job.copies} for job in self.jobs.values()}
        samples = {*read_json(whole / SAMPLES_FILE).get("folders", ())}  # those of the last run
        samples |= {job.sample for job in self.jobs.values()}
        folders = (x for sample in samples for x in whole.glob(joined(sample, "receipts/*")))
        folders = (x for x in [*folders, *whole.glob("receipts/*")] if x.name not in _NO_RESULTS)
        for folder, receipt in {(x, path) for x in folders for path in x.rglob("*.json")}:
            known, kept, root = read_json(receipt), planned.get(receipt), folder.parents[1]
            for name in known.get("outputs", []) + ([] if kept else known.get("extras", [])):
                if str(path := root / name) not in (kept or ()) and path.exists():
                    moved.append(str(path.relative_to(whole)))
                    (target := whole / RETIRED / moved[-1]).parent.mkdir(
                        parents=True, exist_ok=True
                    )
                    path.replace(target)
            if not kept:
                receipt.unlink()
        return sorted(moved)

    def by_products(self) -> dict[str, Job]:
        """Returns the paths of the files that a job may or may not write, with that job."""
        jobs = (job for job in self.jobs.values() if job.stage in _BY_PRODUCTS)
        return {f"{x.root}/{_BY_PRODUCTS[x.stage].format(x.name)}": x for x in jobs}

    def _key(self, stage: str, name: str) -> tuple[str, str]:
        return stage, full_name(self.sample, name)

    def _finish(self) -> None:
        """Adds the last job of the whole run, which waits for all the others."""
        used = {source for job in self.jobs.values() for source, _ in job.sources}
        last = [first_output(job) for job in self.jobs.values() if job not in used]
        self.sample = ""
        self._small("times", "all", ["plots/job_times.png", "warnings.txt"], last)

    def _add(
        self,
        stage: str,
        name: str,
        subject: str,
        outputs: Sequence[str],
        sources: Sequence[Source],
        estimate: Cost,
        version: object = None,
        copies: Sequence[str] = (),
        **settings: Any,
    ) -> Job:
        """Adds a job and returns it. If one has this stage and name already, returns that one.

        `outputs` and `copies` are relative to the output folder. See `Job` for the other arguments.
        """
        if stage not in (*COUNTING, "write_reconstructed"):
            version = [self.manifest.code, version]
        root = joined(self.root, self.sample)
        paths, copied = (tuple(f"{root}/{x}" for x in each) for each in (outputs, copies))
        work = paths, tuple(sources), settings, version, estimate
        job = Job(stage, name, subject, *work, root, copied, self.sample)
        return self.jobs.setdefault(self._key(stage, name), job)

    def _small(
        self, stage: str, name: str, outputs: list[str], sources: list[Source], **settings: Any
    ) -> Job:
        """Adds a short job, which only reads stored results."""
        estimate = cost.assembling(len(sources), 0, self.layout)
        return self._add(stage, name, name, outputs, sources, estimate, **settings)


def first_output(job: Job) -> Source:
    """Returns the first output of a job, in the form of another job's input."""
    return job, job.outputs[0]


def joined(*parts: str) -> str:
    """Joins the parts that are not empty with slashes."""
    return "/".join(filter(None, parts))
