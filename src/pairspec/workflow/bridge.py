"""Connects the Snakemake rules to the plan. The rules hold no logic: they ask `Bridge`.

A job is "due" if this run must do it. Receipts decide that, and time stamps do not (see `jobs.py`).
So in a run Snakemake is shown only the work that is left: an input that is already done is not
listed. For options that run nothing, such as --rulegraph and --delete-all-output, Snakemake is
shown every job and every file, and no batches.
"""

import os
import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from difflib import get_close_matches
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

from snakemake.exceptions import IncompleteCheckpointException
from snakemake.io import ancient
from snakemake.logging import logger
from snakemake_interface_common.exceptions import WorkflowError

from pairspec.base import InputError
from pairspec.workflow import environment, folder, lifeline, monitor, outcome, placement, report
from pairspec.workflow.config import Config
from pairspec.workflow.config.samples import JOINT, Samples, parse_samples
from pairspec.workflow.invocation import BATCH_RULE, Invocation
from pairspec.workflow.jobs import THREADED, UNDER_MPI, Job, Needs, full_name
from pairspec.workflow.manifest import FILE, user_files
from pairspec.workflow.names import is_plain, link_root, visible_root
from pairspec.workflow.plan import plan_for, stored_samples
from pairspec.workflow.plan.graph import SAMPLES_FILE
from pairspec.workflow.schedule import BATCH, FOLDER, Schedule, done_path, job_file_path, read_needs
from pairspec.workflow.suite import find_members

Files: TypeAlias = Callable[[Any], list[str]]  # an input function: from wildcards to paths


class Bridge:
    """Gives each rule its inputs, outputs and resources. The rules call this object `plan`.

    Snakemake calls an input function with the wildcards of a job. A method that takes `wildcards`
    is such a function, and a method that takes a `stage` returns one.
    """

    def __init__(
        self, workflow: Any, rules: Any, checkpoints: Any, config: Mapping[str, Any]
    ) -> None:
        lifeline.hold()
        self._asked, self._checkpoints = Invocation(workflow, rules), checkpoints
        with _as_workflow_errors():
            self._samples = self._config(config)
            self.environment = str(environment.write_environment(self._asked.uses_conda))
        # Only the keys that all samples share are read from this config.
        self._common, self.samples = self._samples.common, list(self._samples.configs)
        self.keeps_subsets = any(x.keeps_subsets for x in self._samples.configs.values())
        self._root = visible_root(self._samples.output)
        if self._asked.moves(self.top(FILE)):
            raise WorkflowError("pairspec's module takes no prefix: use the config key output")
        self.catalogs_done = self.top("receipts/catalogs.done")
        self.caption = report.caption()
        link_root(self._samples.output)
        placement.expose_commands()

    def _config(self, values: Mapping[str, Any]) -> Samples:
        """Checks Snakemake's config and returns it. A cluster job takes it from the manifest."""
        if self._asked.is_cluster_job:
            root = Path(os.path.expanduser(values.get("output", "results")))  # noqa: PTH111
            # Both are missing if a user's rule runs before the plan.
            if (root / FILE).exists() or (root / SAMPLES_FILE).exists():
                return stored_samples(root)
        if self._asked.is_module:  # the config may hold keys for the user's own rules
            ours = Config.model_fields
            for key in values.keys() - ours.keys():
                for near in get_close_matches(str(key), ours, 1, cutoff=0.8):
                    logger.warning(f"pairspec ignores the config key {key}: did you mean {near}?")
            values = {key: value for key, value in values.items() if key in ours}
        return parse_samples(values)

    # Outputs

    def top(self, relative: str) -> str:
        """Returns the path of a file in the output folder, as Snakemake must see it."""
        return f"{self._root}/{relative}"

    def path(self, relative: str, sample: str | None = None) -> str:
        """Returns the pattern of a file in the folder of one `sample`, or by default of any."""
        if not self._samples.are_named:
            return self.top(relative)
        names = "|".join(map(re.escape, [sample] if sample else [*self.samples, JOINT]))
        return self.top(f"{{sample,{names}}}/{relative}")

    def results(self, sample: str, suffix: str) -> list[str]:
        """Returns the pattern of a member's result file, for each request of a sample."""
        requests = self._samples.configs[sample].requests.items()
        return [self.path(f"{y.statistic.name}/{x}/{{name}}{suffix}", sample) for x, y in requests]

    def jackknives(self, sample: str, suffix: str) -> list[str]:
        """Returns the patterns of a sample's jackknife covariances. A rule needs at least one."""
        names = self._samples.configs[sample].groups_with("jackknife") or ["none"]
        return [self.path(f"covariance/{name}/jackknife{suffix}", sample) for name in names]

    def category(self, wildcards: Any) -> str:
        """Returns the page of the report that shows a job's figures."""
        return _name(wildcards)

    def by_product(self) -> str:
        """Returns what a file that is not the declared output of any rule must match."""
        folder = "([^/]+/)" * self._samples.are_named
        files = r"covariance/[^/]+/(theory_)?precision\.txt|export/[^/]+\.sacc"
        return rf"report\.html|{folder}({files}|export/lsstypes/[^/]+(?<!_data)\.h5)"

    # Inputs

    def targets(self, wildcards: Any) -> list[str]:
        """Returns the inputs of the rule `all`."""
        if not self._asked.sees_all:
            return [self.top("warnings.txt")]  # the last job writes it, and waits for the rest
        outputs = self._listed((x, path) for x in self._schedule.plan.final for path in x.outputs)
        by_products = () if self._asked.runs else self._by_products
        return outputs + [path for path in by_products if Path(path).exists()]

    def everything(self, wildcards: Any) -> list[str]:
        """Returns the inputs of the last job: one output of each job that no other job reads."""
        if not (last := self._work("times", wildcards)):
            return []
        jobs = self._schedule.due if self._asked.runs else self._schedule.plan.jobs.values()
        used = {source for job in jobs if job not in last for source, _ in job.sources}
        return self._listed((x, x.outputs[0]) for x in jobs if x not in used and x not in last)

    def made_catalogs(self, wildcards: Any) -> list[str]:
        """Returns the input files that the user's own rules make. The checkpoint waits for them.

        The checkpoint is forced to run if any of them, or its own output, is missing. Otherwise
        Snakemake would skip it when the results exist already, and no plan would be made.
        """
        if not all(map(os.path.exists, [self.catalogs_done, *self._made_catalogs])):
            self._asked.force([self.catalogs_done])
        return self._made_catalogs

    def user_files(self, stage: str) -> Files:
        """Returns an input function that lists the user's files that a job of this stage reads.

        They are marked `ancient`, so that Snakemake ignores their time stamps. A change of their
        content changes the job's lineage instead.
        """

        def of(wildcards: Any) -> list[str]:
            jobs = self._work(stage, wildcards)
            paths = (path for job in jobs for path in job.user_files)
            return [ancient(x) for x in map(os.path.normpath, paths) if _can_show(x, self._root)]

        return of

    def inputs(self, stage: str, *patterns: str) -> Files:
        """Returns an input function that lists the files that a job takes from other jobs.

        Only files that match one of the `patterns` are listed. The patterns are relative to the
        folder of a sample.
        """

        def of(wildcards: Any) -> list[str]:
            if self._asked.is_cluster_job:
                return []
            if stage == "assemble" and self._batched:
                return self._impossible_input()
            jobs = dict.fromkeys(self._work(stage, wildcards))
            sources = {x: None for job in jobs for x in job.sources if x[0] not in jobs}
            return self._listed(
                (job, path)
                for job, path in sources
                if any(fnmatchcase(path[len(job.root) + 1 :], pattern) for pattern in patterns)
            )

        return of

    def batch_of_mock(self, wildcards: Any) -> list[str]:
        """Returns the file that the batch of a mock writes when it has finished."""
        if not self._batched:
            return self._impossible_input()
        job = self._job("assemble", wildcards)
        self._mark_freshness(job, job.outputs)
        return self._listed([(job, job.outputs[0])])

    def maker_of_by_product(self, wildcards: Any) -> list[str]:
        """Returns an output of the job that writes a by-product (see `Plan.by_products`)."""
        if self._asked.is_cluster_job:
            return []
        path = self.top(wildcards.file)
        if self._asked.runs and wildcards.file == report.FILE:
            raise WorkflowError(f"no rule writes {path}: use `pairspec run`, or --report")
        if (job := self._by_products.get(path)) is None:
            raise WorkflowError(f"no job of this config writes {path}")
        self._mark_freshness(job, [path])
        return self._listed([(job, job.outputs[0])])

    # Parameters, resources and handlers

    def job_file(self, stage: str) -> Callable[[Any], str]:
        """Returns a function that gives the path of a job's job file."""
        return lambda wildcards: job_file_path(self._root, stage, _name(wildcards))

    def cores(self, stage: str) -> Callable[[Any], int]:
        """Returns a function that gives the cores of a job: its ranks times their threads."""
        return lambda wildcards: (needs := self._needs(stage, wildcards)).ranks * needs.threads

    def resources(self, stage: str) -> dict[str, Any]:
        """Returns Snakemake's resources for a stage: memory, minutes, ranks and threads."""

        def needs(wildcards: Any) -> Needs:
            return self._needs(stage, wildcards)

        def mem_mb(wildcards: Any, attempt: int) -> int:
            submitted = self._asked.submits and stage in (*THREADED, BATCH)
            return placement.megabytes(needs(wildcards), attempt, submitted)

        def mpi(wildcards: Any) -> str | None:
            """Is None for one rank, because Slurm's plugin then refuses the resource `mpi`."""
            return placement.DEFAULT_MPI if needs(wildcards).ranks > 1 else None

        resources = {
            "mem_mb": mem_mb,
            "runtime": lambda wildcards, attempt: placement.minutes(needs(wildcards), attempt),
            "tasks": 1,
            "cpus_per_task": self._common.threads if stage in (*THREADED, BATCH) else 1,
        }
        if self._common.ranks > 1 and stage in (*UNDER_MPI, BATCH):
            resources |= {"tasks": lambda wildcards: needs(wildcards).ranks, "mpi": mpi}
        return resources

    def launcher(self, wildcards: Any, resources: Any) -> str:
        """Returns the part of a job's shell command that comes before `pairspec stage`."""
        return placement.launch_command(resources, self._asked.submits, self._asked.uses_conda)

    def finish(self) -> None:
        """Prints the jobs' warnings and errors again at the end, where the user will see them.

        After a failure the last job does not run, so warnings.txt is written here.
        """
        if "_schedule" not in vars(self):
            return
        plan = self._schedule.plan
        has_failed = self._asked.writes and any(job.failure() for job in self._schedule.due)
        lines = outcome.remarks(plan) if has_failed or self._unwatched else []
        for line in lines if self._unwatched else ():
            print(line, file=sys.stderr)
        if has_failed:
            with suppress(OSError):  # the failure may be a full disk
                outcome.write_remarks(lines, Path(plan.root))

    # The run

    _unwatched = True  # False under `pairspec run`, which prints its own summary

    @cached_property
    def _schedule(self) -> Schedule:
        """The work of this run.

        Unless this is a dry run or a report, the first use also locks the output folder and writes
        the job files.
        """
        if self._made_catalogs:  # nothing can be planned before they exist
            self._checkpoints.await_catalogs.get()
        asked, notes = self._asked, []
        with _ending_in_one_line():
            if asked.writes:
                self._lock = folder.lock(Path(self._samples.output))
            plan = plan_for(self._samples)
        due = plan.pending(asked.wanted(plan), asked.forced(plan))
        schedule = Schedule(plan, due, self._batched, asked.cores)
        if asked.runs and self._common.has_batches and not self._batched:
            notes.append(
                f"The mocks are not put in batches, since {self._against_batches} is "
                f"named on the command line or in the profile. The rule of a batch is {BATCH_RULE}."
            )
        if asked.writes:
            notes += outcome.damage_note((x for job in due for x in job.damaged()), "This run")
            with _ending_in_one_line():
                notes += folder.tidy(plan)
                schedule.save(asked.latency)
            asked.drop_rate_limit()
            self._unwatched = not monitor.announce(schedule, notes)
        for note in notes if self._unwatched else ():
            logger.warning(note)
        return schedule

    @cached_property
    def _batched(self) -> bool:
        """Whether this run puts the mocks in batches."""
        asked = self._asked
        if asked.is_cluster_job or not (asked.runs and self._common.has_batches):
            return False
        return not self._against_batches

    @property
    def _against_batches(self) -> str | None:
        return self._asked.against_batches(self._root, self.samples)

    @cached_property
    def _made_catalogs(self) -> list[str]:
        """The input files that the user's own rules make, when pairspec is used as a module."""
        if not self._asked.is_module or self._asked.is_cluster_job:
            return []
        with _ending_in_one_line():
            each = self._samples.configs.values()
            paths = [path for x in each for path in user_files(x, find_members(x.catalogs))]
        return self._asked.made_by_rules(dict.fromkeys(paths))

    @cached_property
    def _by_products(self) -> dict[str, Job]:
        return self._schedule.plan.by_products()

    def _job(self, stage: str, wildcards: Any) -> Job:
        name = _name(wildcards)
        if (job := self._schedule.plan.jobs.get((stage, name))) is None:
            raise WorkflowError(f"this config has no job {stage} {name}")
        return job

    def _work(self, stage: str, wildcards: Any) -> Sequence[Job]:
        """Returns our jobs whose inputs Snakemake must see for one of its own jobs.

        These are all the jobs of a batch, or else the one job that the wildcards name. In a run,
        the list is empty if that job is done already.
        """
        if self._asked.is_cluster_job:  # the main process has already waited for the inputs
            return []
        if stage == BATCH:
            return self._schedule.batches[wildcards.name].jobs
        job = self._job(stage, wildcards)
        if job in self._schedule.batch_of:
            raise WorkflowError(
                f"{job.outputs[0]} is made within a batch, so no rule can ask for it: ask for the "
                "mock's results, or set batch_minutes: 0"
            )
        self._mark_freshness(job, job.outputs)
        return [job] if job in self._schedule.due or not self._asked.runs else []

    def _needs(self, stage: str, wildcards: Any) -> Needs:
        if self._asked.is_cluster_job:
            return read_needs(self._root, stage, _name(wildcards))
        try:
            schedule = self._schedule
        except IncompleteCheckpointException:  # Snakemake asks again after the checkpoint
            return Needs()
        if stage == BATCH:
            return schedule.batches[wildcards.name].needs
        return schedule.needs(self._job(stage, wildcards))

    def _listed(self, sources: Iterable[tuple[Job, str]]) -> list[str]:
        """Returns the files that Snakemake must wait for, given pairs of a job and its output.

        A job in a batch is replaced by the file that marks the batch as done. In an ordinary run, a
        job that is done already is left out. Our report leaves out the jobs that are not done.
        """
        schedule, paths = self._schedule, []
        for job, path in sources:
            if batch := schedule.batch_of.get(job):
                paths.append(done_path(self._root, batch.name))
            elif job in schedule.due:
                paths += [] if self.caption else [path]
            elif self._asked.sees_all and not (self.caption and job in schedule.plan.owners):
                paths.append(ancient(path))  # our report omits each mock's own jobs, to save time
        return list(dict.fromkeys(paths))

    def _mark_freshness(self, job: Job, paths: Sequence[str]) -> None:
        """Tells Snakemake whether the `paths` of a job are out of date.

        Snakemake makes a missing file by itself. For a file that exists, only our receipts know.
        """
        if self._asked.runs:
            self._schedule.add(job)  # a user's rule may ask for a file that no result needs
        if job not in self._schedule.due:
            if self._asked.runs:
                self._asked.forget(paths)
        elif any(map(os.path.exists, paths)):
            self._asked.force(paths)

    def _impossible_input(self) -> list[str]:
        """Returns an input that no rule can make.

        Two rules can write a mock's results: `assemble` and `results_of_batch`. The one that gets
        this input cannot run, so Snakemake uses the other.
        """
        return [self.top(f"{FOLDER}/left_to_another_rule")]


def _name(wildcards: Any) -> str:
    """Returns the full name of the job that has these wildcards."""
    return full_name(wildcards.get("sample", ""), wildcards.get("name", "all"))


def _can_show(path: str, root: str) -> bool:
    """Says whether it is safe to list a user's file as an input of a rule.

    Snakemake fails a whole batch if one input is missing or has a time stamp in the future. It also
    misreads special characters, and takes any file in the output folder `root` for the output of a
    rule.
    """
    if not is_plain(path) or Path(path).is_relative_to(root):
        return False
    return Path(path).exists() and Path(path).stat().st_mtime <= time.time()


@contextmanager
def _as_workflow_errors() -> Iterator[None]:
    """Turns an InputError into Snakemake's WorkflowError, with the same message."""
    try:
        yield
    except InputError as error:
        monitor.refuse(str(error))
        raise WorkflowError(str(error)) from None


@contextmanager
def _ending_in_one_line() -> Iterator[None]:
    """Ends Snakemake with the message of a mistake, or of a folder that cannot be written.

    Snakemake would show any exception of an input function with a traceback. No job runs yet.
    """
    try:
        yield
    except (InputError, OSError) as error:
        if isinstance(error, InputError):
            monitor.refuse(str(error))
        print(f"error: {error}", file=sys.stderr, flush=True)
        os._exit(1)
