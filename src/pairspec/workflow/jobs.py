"""Jobs, and the receipts that record which of them are done.

A job's lineage is a hash of its settings, its version, and the lineages of the jobs that make its
inputs. So the lineage changes whenever the outputs would. A receipt is a small JSON file that a job
writes after its outputs. A job is done if its receipt holds the present lineage, and its outputs
exist and are as it wrote them.

Unlike Snakemake's own records, receipts are kept in the output folder and move with it. They also
stay valid if an earlier job fails.
"""

import hashlib
import json
import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from pairspec.counting.angular import CHANGE
from pairspec.files import PathLike, atomic
from pairspec.workflow import integrity

# The stages that use all ranks.
UNDER_MPI = ("count", "measure", "triples", "omega", "jackknife", "near_jackknife")
# The stages that use all threads. The others are short, and so are not worth a queue either.
THREADED = (
    *UNDER_MPI,
    "prepare",
    "split",
    "smooth",
    "upweights",
    "windows",
    "reconstruct",
    "write_reconstructed",
    "measure_field",
)

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

# The name of a stage's rule, where the two differ. The rule of a count is named after its term.
_RULES = {
    "split": "split_randoms",
    "smooth": "smooth_randoms",
    "upweights": "angular_upweights",
    "lsstypes": "export_lsstypes",
    "pycorr": "export_pycorr",
    "measure": "count_all",
    "measure_field": "count_field",
    "triples": "count_triples",
    "fit": "fit_correction",
    "omega": "sample_omega",
    "windows": "window_functions",
    "theory": "theory_covariance",
    "matrix": "given_matrix",
    "matter": "matter_power",
    "times": "job_times",
    "bao": "fit_bao",
    "template": "bao_template",
}
# The outputs of these rules depend on the requests, so each named sample has its own copy of them.
RULES_OF_A_SAMPLE = ("assemble", "results_of_batch", "jackknife")


class Cost(NamedTuple):
    """The estimated cost of one job.

    Attributes:
        seconds: The time on one core.
        memory: The bytes of memory, summed over all ranks.
        disk: The bytes that the job writes.
        pairs: The number of pairs that it counts.
        mapped: The part of `memory` that is mapped files, which the processes of a node share.
        further_ranks: The part of `memory` that is needed only because there are several ranks.
    """

    seconds: float
    memory: float
    disk: float
    pairs: float = 0
    mapped: float = 0
    further_ranks: float = 0


class Needs(NamedTuple):
    """What a job or batch needs: elapsed seconds, bytes of memory, ranks, and threads per rank."""

    seconds: float = 0
    memory: float = 0
    ranks: int = 1
    threads: int = 1


@dataclass(frozen=True, eq=False)
class Job:
    """One step of the workflow, with its files, settings and cost.

    Attributes:
        stage: The kind of job, such as "count".
        name: The name that tells the job from the others of its stage.
        subject: What the job works on, in words for messages, such as "mock 7".
        outputs: The paths that it writes.
        sources: For each input, the job that makes it and its path.
        settings: The keyword arguments of the stage. They hold everything that affects the outputs,
            and nothing else.
        version: The versions of the code and of the user's files that the job depends on.
        cost: The estimated cost.
        root: The output folder of its sample.
        copies: Paths that get a copy of each output. Their names are unsafe for Snakemake.
        sample: The name of its sample. It is empty if the config has only one.
    """

    stage: str
    name: str
    subject: str
    outputs: tuple[str, ...]
    sources: tuple[tuple["Job", str], ...]
    settings: dict[str, Any]
    version: object
    cost: Cost
    root: str
    copies: tuple[str, ...] = ()
    sample: str = ""

    @property
    def full_name(self) -> str:
        return full_name(self.sample, self.name)

    @property
    def label(self) -> str:
        """The `subject`, with its sample if there are several."""
        return f"{self.subject} ({self.sample})" if self.sample else self.subject

    @property
    def inputs(self) -> list[str]:
        return [path for _, path in self.sources]

    @property
    def user_files(self) -> list[str]:
        """The user's own files that this job reads. No job makes them."""
        given = self.settings
        paths = [*given.get("paths", ()), given.get("pk")]
        paths += [path for key in ("xi", "power") for path in given.get(key, {}).values()]
        return [path for path in paths if path]

    @property
    def receipt(self) -> str:
        return f"{self.root}/receipts/{self.stage}/{self.name}.json"

    @property
    def kind(self) -> str:
        """A label that groups jobs in summaries, such as "prepare", "plot" or "count DR"."""
        if "term" in self.settings:
            return "count " + "".join(sorted(self.settings["term"].removesuffix(CHANGE)))
        return "plot" if self.stage.startswith("plot") else self.stage.replace("_", " ")

    @property
    def rule(self) -> str:
        """The name of the Snakemake rule that runs this job."""
        if self.stage == "count":
            return self.kind.lower().replace(" ", "_").replace("s", "r")  # S is counted as R is
        return rule_name(_RULES.get(self.stage, self.stage), self.sample)

    @cached_property
    def lineage(self) -> str:
        parents = [(job.name, job.lineage) for job, _ in self.sources]
        return digest([self.stage, self.settings, self.version, parents])

    def is_done(self, thorough: bool = False) -> bool:
        """Says whether the receipt holds this job's lineage, and the outputs are there and whole.

        If `thorough`, the outputs are read even if nothing shows that they have changed.
        """
        if not all(map(os.path.exists, (*self.outputs, *self.copies))):
            return False
        receipt = read_json(self.receipt)
        return receipt.get("lineage") == self.lineage and not self._damaged(receipt, thorough)

    def damaged(self, thorough: bool = False) -> list[str]:
        """Returns the files that this job has written, and that have changed since."""
        receipt = read_json(self.receipt)
        return self._damaged(receipt, thorough) if receipt.get("lineage") == self.lineage else []

    def _damaged(self, receipt: dict[str, Any], thorough: bool) -> list[str]:
        if "seals" in receipt:
            return integrity.changed(self.root, receipt["seals"], thorough)
        present = filter(os.path.exists, self.outputs if thorough else ())
        return [path for path in present if not integrity.is_readable(path)]

    def failure(self) -> dict[str, Any]:
        """Returns the receipt of this job's last attempt if that failed, or an empty dictionary."""
        receipt = read_json(self.receipt)
        return receipt if receipt.get("attempted") == self.lineage else {}

    def entry(self) -> dict[str, Any]:
        """Returns this job's entry in a job file: everything that `run_job` needs to know."""
        fields = ("stage", "settings", "lineage", "receipt", "inputs", "outputs", "copies", "root")
        sources = {job.receipt: job.lineage for job, _ in self.sources}
        entry = {field: getattr(self, field) for field in fields} | {"sources": sources}
        return dict(json.loads(json.dumps(entry)))  # tuples become lists, as in the file


def full_name(sample: str, name: str) -> str:
    """Returns the name that tells a job from those of its stage in all samples."""
    return f"{sample}/{name}" if sample else name


def rule_name(rule: str, sample: str) -> str:
    """Returns the name of a sample's own copy of a rule, or of the rule itself if it has none."""
    return f"{rule}_{sample}" if sample and rule in RULES_OF_A_SAMPLE else rule


def digest(value: object) -> str:
    """Returns a hash of 20 hexadecimal digits for any value that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:20]


def read_json(path: PathLike) -> dict[str, Any]:
    """Reads a JSON object. Returns an empty dictionary if the file is missing or damaged.

    So a job whose receipt is lost simply runs again.
    """
    try:
        with open(path, "rb") as file:  # noqa: PTH123 (there may be tens of thousands)
            values = dict(json.load(file))
    except (FileNotFoundError, NotADirectoryError, ValueError, TypeError):
        return {}
    checksum = values.pop("checksum", None)  # the files of earlier releases have none
    return values if checksum is None or checksum == digest(values) else {}


def write_json(path: PathLike, values: dict[str, Any]) -> None:
    """Writes a JSON object, so that no reader can see a half-written file."""
    checksum = digest(json.loads(json.dumps(values)))  # of the values as they will be read
    with atomic(path) as temporary:
        temporary.write_text(json.dumps(values | {"checksum": checksum}, indent=1) + "\n")
