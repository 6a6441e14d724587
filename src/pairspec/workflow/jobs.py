"""Jobs, and the receipts that say which of them are done.

A job's lineage is a digest of its settings and of the lineages of the jobs that feed it. The job
is done when its receipt, written last of all, holds that lineage. Unlike Snakemake's own records,
receipts travel with the results, and outlive a failure further up.
"""

import hashlib
import json
import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from pairspec.files import PathLike, atomic

UNDER_MPI = ("count", "triples", "omega")  # the stages that use all ranks
THREADED = (*UNDER_MPI, "smooth", "jackknife")
ON_CLUSTER = (*THREADED, "prepare", "split")  # the others are too short for a queue

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

# The stages whose rule has another name. For a count it depends on the term.
_RULES = {
    "split": "split_randoms",
    "smooth": "smooth_randoms",
    "triples": "count_triples",
    "fit": "fit_correction",
    "omega": "sample_omega",
    "theory": "theory_covariance",
    "matter": "matter_power",
    "times": "job_times",
}


class Cost(NamedTuple):
    seconds: float  # on one core
    memory: float  # bytes, in all ranks together
    disk: float
    pairs: float = 0
    mapped: float = 0  # the part of the memory that the processes of a node share
    further_ranks: float = 0  # the part of the memory that a single rank would not need


class Needs(NamedTuple):
    """What a job or a batch takes of a cluster."""

    seconds: float = 0  # elapsed
    memory: float = 0
    ranks: int = 1
    threads: int = 1  # of each rank


@dataclass(frozen=True, eq=False)
class Job:
    stage: str
    name: str
    subject: str  # for people: what it works on
    outputs: tuple[str, ...]
    sources: tuple[tuple["Job", str], ...]  # each input, after the job that makes it
    settings: dict[str, Any]  # all that bears on the outputs, and nothing else
    version: object  # of the code and of the user's files
    cost: Cost
    root: str  # the output folder
    copies: tuple[str, ...] = ()  # of the outputs, under names that Snakemake must not see

    @property
    def inputs(self) -> list[str]:
        return [path for _, path in self.sources]

    @property
    def user_files(self) -> list[str]:
        """The inputs that no job makes."""
        given = self.settings
        paths = [*given.get("paths", ()), *given.get("xi", {}).values(), given.get("pk")]
        return [path for path in paths if path]

    @property
    def receipt(self) -> str:
        return f"{self.root}/receipts/{self.stage}/{self.name}.json"

    @property
    def kind(self) -> str:
        """The stage, or for a count its term."""
        if "term" in self.settings:
            return "count " + "".join(sorted(self.settings["term"]))
        return "plot" if self.stage.startswith("plot") else self.stage.replace("_", " ")

    @property
    def rule(self) -> str:
        if self.stage == "count":
            return self.kind.lower().replace(" ", "_")
        return _RULES.get(self.stage, self.stage)

    @cached_property
    def lineage(self) -> str:
        parents = [(job.name, job.lineage) for job, _ in self.sources]
        return digest([self.stage, self.settings, self.version, parents])

    def is_done(self) -> bool:
        """Whether the outputs exist, and are those of this lineage."""
        if not all(map(os.path.exists, (*self.outputs, *self.copies))):
            return False
        return read_json(self.receipt).get("lineage") == self.lineage

    def order(self) -> dict[str, Any]:
        """All that the runner needs to know."""
        fields = ("stage", "settings", "lineage", "receipt", "inputs", "outputs", "copies")
        sources = {job.receipt: job.lineage for job, _ in self.sources}
        order = {field: getattr(self, field) for field in fields} | {"sources": sources}
        return dict(json.loads(json.dumps(order)))  # as it will be read from its file


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:20]


def read_json(path: PathLike) -> dict[str, Any]:
    """Empty, if the file is missing or damaged: what it vouched for is then done again."""
    try:
        with open(path, "rb") as file:  # noqa: PTH123 (there may be tens of thousands)
            return dict(json.load(file))
    except (FileNotFoundError, NotADirectoryError, ValueError, TypeError):
        return {}


def write_json(path: PathLike, values: dict[str, Any]) -> None:
    with atomic(path) as temporary:
        temporary.write_text(json.dumps(values, indent=1) + "\n")
