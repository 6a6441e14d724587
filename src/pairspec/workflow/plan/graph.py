"""A graph of jobs."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from pairspec.workflow.jobs import Cost, Job, read_json
from pairspec.workflow.manifest import Manifest
from pairspec.workflow.names import (
    visible_root,
)

COUNTING = ("prepare", "split", "smooth", "count", "triples")  # they outlast a change to the Python
INTERMEDIATE = (*COUNTING, "fit", "omega")  # their outputs are only a means
RETIRED = "retired"

Source = tuple[Job, str]


class Graph:
    def __init__(self, manifest: Manifest) -> None:
        self.manifest, self.config, self.layout = manifest, manifest.config, manifest.layout
        self.root = visible_root(self.config.output)
        self.jobs: dict[tuple[str, str], Job] = {}  # by stage and name, each after its sources

    @property
    def final(self) -> list[Job]:
        """The jobs whose outputs are results."""
        return [job for job in self.jobs.values() if job.stage not in INTERMEDIATE]

    @property
    def last(self) -> Job:
        """The job that gathers the times and the warnings of all the others."""
        return self.jobs["times", "all"]

    def pending(self, wanted: Iterable[Job] | None = None, forced: Iterable[Job] = ()) -> list[Job]:
        """The jobs that a run must do for those `wanted`, which are by default the final ones.

        A file that is only missing comes back the same, so what was made from it stays. What was
        made from a `forced` job is redone.
        """
        redone = set(forced)
        for job in self.jobs.values() if redone else ():
            if any(source in redone for source, _ in job.sources):
                redone.add(job)
        needed, due = set(self.final if wanted is None else wanted), set()
        for job in reversed(self.jobs.values()):
            if job in needed and (job in redone or not job.is_done()):
                due.add(job)
                needed.update(source for source, _ in job.sources)
        if due and self.last in needed:
            due.add(self.last)
        return [job for job in self.jobs.values() if job in due]

    def retire(self) -> list[str]:
        """Moves results that the config no longer asks for aside, lest they pass for current."""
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
        version: object = (),
        copies: Sequence[str] = (),
        **settings: Any,
    ) -> Job:
        if stage not in COUNTING:
            version = [self.manifest.code, version]
        paths, copied = (tuple(f"{self.root}/{x}" for x in each) for each in (outputs, copies))
        job = Job(
            stage,
            name,
            subject,
            paths,
            tuple(sources),
            settings,
            version,
            estimate,
            self.root,
            copied,
        )
        return self.jobs.setdefault((stage, name), job)


def first_output(job: Job) -> Source:
    return job, job.outputs[0]


def joined(*parts: str) -> str:
    return "/".join(filter(None, parts))
