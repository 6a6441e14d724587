"""A graph of jobs."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pairspec import __version__
from pairspec.workflow.jobs import Cost, Job, read_json
from pairspec.workflow.manifest import Manifest
from pairspec.workflow.names import (
    visible_root,
)

# Their outputs are only a means.
INTERMEDIATE = ("prepare", "split", "smooth", "count", "triples", "fit", "omega")
RETIRED = "retired"

Source = tuple[Job, str]


class Graph:
    def __init__(self, manifest: Manifest) -> None:
        self.manifest, self.config, self.layout = manifest, manifest.config, manifest.layout
        self.root = visible_root(self.config.output)
        self.jobs: dict[tuple[str, str], Job] = {}  # by stage and name, each after its sources

    def targets(self) -> list[str]:
        final = (job for job in self.jobs.values() if job.stage not in INTERMEDIATE)
        return [path for job in final for path in job.outputs]

    def pending(self) -> list[Job]:
        """The jobs that a run would do now."""
        due: set[Job] = set()
        wanted = {job for job in self.jobs.values() if job.stage not in INTERMEDIATE}
        for job in reversed(self.jobs.values()):
            missing = not all(Path(path).exists() for path in job.outputs)
            if job in wanted if missing else not job.is_current():
                due.add(job)
                wanted.update(source for source, _ in job.sources)
        for job in self.jobs.values():
            if any(source in due for source, _ in job.sources):
                due.add(job)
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
        version: object = __version__,
        copies: Sequence[str] = (),
        **settings: Any,
    ) -> Job:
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
