"""The graph of jobs, in which each job points to the jobs that make its inputs."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from pairspec.workflow import cost
from pairspec.workflow.jobs import Cost, Job, read_json
from pairspec.workflow.manifest import Manifest
from pairspec.workflow.names import visible_root

# These stages are slow, so a change to pairspec's Python code does not make them run again.
COUNTING = ("prepare", "split", "smooth", "upweights", "count", "measure", "triples")
INTERMEDIATE = (*COUNTING, "fit", "omega", "windows")  # their outputs are only inputs of later jobs
RETIRED = "retired"  # the folder for old results that the config does not ask for

Source = tuple[Job, str]  # an input: the job that makes it, and its path


class Graph:
    """The jobs of a config. Subclasses add them, and this class finds those that must run.

    `jobs` is keyed by stage and name. Each job comes after the jobs that make its inputs.
    """

    def __init__(self, manifest: Manifest) -> None:
        self.manifest, self.config, self.layout = manifest, manifest.config, manifest.layout
        self.root = visible_root(self.config.output)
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
        root, moved = Path(self.root), []
        planned = {Path(job.receipt): {*job.outputs, *job.copies} for job in self.jobs.values()}
        folders = (x for x in root.glob("receipts/*") if x.name not in (*INTERMEDIATE, "sources"))
        for receipt in [path for folder in folders for path in folder.rglob("*.json")]:
            known, kept = read_json(receipt), planned.get(receipt)
            for name in known.get("outputs", []) + ([] if kept else known.get("extras", [])):
                if f"{self.root}/{name}" not in (kept or ()) and (root / name).exists():
                    (target := root / RETIRED / name).parent.mkdir(parents=True, exist_ok=True)
                    (root / name).replace(target)
                    moved.append(name)
            if not kept:
                receipt.unlink()
        return moved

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
        if stage not in COUNTING:
            version = [self.manifest.code, version]
        root = self.root
        paths, copied = (tuple(f"{root}/{x}" for x in each) for each in (outputs, copies))
        job = Job(
            stage, name, subject, paths, tuple(sources), settings, version, estimate, root, copied
        )
        return self.jobs.setdefault((stage, name), job)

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
