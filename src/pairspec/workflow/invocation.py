"""Reads what the user asked of Snakemake. No other module uses Snakemake's internal state.

Most of Snakemake's settings are known only when it builds its graph of jobs, which is after it has
read the rules. So they are looked up when needed, and not in `__init__`.
"""

import os
from collections.abc import Iterable
from typing import Any

from pairspec.workflow.jobs import Job
from pairspec.workflow.plan import AnyPlan
from pairspec.workflow.plan.graph import joined

BATCH_RULE = "measure_batch"
_RULES_IN_BATCHES: tuple[str, ...] = ("prepare", "reconstruct", "write_reconstructed", "assemble")
_RULES_IN_BATCHES += ("count_dd", "count_dr", "count_all", "count_field", "count_triples")
_RULES_OF_RANDOMS = ("split_randoms", "smooth_randoms", "count_rr")  # batched, if not shared
_FOLDERS_IN_BATCHES = ("prepared", "subsets", "mesh", "counts", "reconstructed")


class Invocation:
    """The options, targets and mode with which Snakemake was started."""

    def __init__(self, workflow: Any, rules: Any) -> None:
        self._workflow, self._rules = workflow, rules
        self.is_module = not workflow.modifier.is_main_snakefile()

    def moves(self, path: str) -> bool:
        """Says whether the `prefix` or `replace_prefix` of a `module` statement changes a path."""
        return bool(self._workflow.modifier.path_modifier.modify(path, "output") != path)

    @property
    def is_cluster_job(self) -> bool:
        """Whether this is the copy of Snakemake that starts inside each submitted job."""
        return not self._workflow.is_main_process

    @property
    def runs(self) -> bool:
        """Whether this is a run or a dry run, and not --report, --rulegraph or the like."""
        return self._workflow.executor_plugin is not None and not self._workflow.touch

    @property
    def sees_all(self) -> bool:
        """Whether Snakemake must also be shown the files that are already done.

        It must when it runs nothing, and under --batch, which divides the list of all files.
        """
        return not self.runs or self._workflow.dag_settings.batch is not None

    @property
    def writes(self) -> bool:
        """Whether this is the main process of a real run, which prepares the output folder."""
        return self.runs and not (self._workflow.dryrun or self.is_cluster_job)

    @property
    def submits(self) -> bool:
        """Whether jobs go to a cluster's queue. In a dry run, whether they would."""
        if self._workflow.dryrun:
            return self._workflow.resource_settings.nodes is not None
        return self.is_cluster_job or not self._workflow.local_exec

    @property
    def cores(self) -> int:
        """The number of cores that the batches should fill. It is 1 if jobs go to a queue."""
        return 1 if self.submits else self._workflow.resource_settings.cores or 1

    @property
    def latency(self) -> float:
        """The seconds to wait for a file from another node (--latency-wait)."""
        return float(self._workflow.execution_settings.latency_wait)

    @property
    def uses_conda(self) -> bool:
        return any(x.name == "CONDA" for x in self._workflow.deployment_settings.deployment_method)

    def wanted(self, plan: AnyPlan) -> list[Job]:
        """Returns the jobs that the targets and --until ask for.

        Unless every target is an output of our jobs, all final jobs are included, because a user's
        own rule may read any result.
        """
        asked = self._workflow.dag_settings
        targets = self._jobs_in(asked.targets, plan)
        ends = self._jobs_in(asked.until, plan)
        files = {path for job in targets for path in job.outputs}
        only_files = asked.targets and files.issuperset(map(os.path.normpath, asked.targets))
        return targets + ends + ([] if only_files else plan.final)

    def forced(self, plan: AnyPlan) -> list[Job]:
        """Returns the jobs that --forceall, --forcerun or --force asks to run again."""
        asked = self._workflow.dag_settings
        if asked.forceall:
            return list(plan.jobs.values())
        names = [*asked.forcerun, *(asked.targets if asked.forcetargets else ())]
        batched = plan.owners if BATCH_RULE in self._rules_in(names) else ()
        return [*self._jobs_in(names, plan), *batched]

    def against_batches(self, root: str, samples: Iterable[str]) -> str | None:
        """Returns the option, rule or file that rules out batches, or None if there is none.

        A batch hides the separate jobs of its mocks from Snakemake. So batches cannot be used if
        the command line or the profile refers to one of those jobs. `root` is the output folder.
        """
        asked, profile = self._workflow.dag_settings, self._workflow.resource_settings
        roots = [joined(root, sample) for sample in samples]
        folders = tuple(f"{x}/{folder}/" for x in roots for folder in _FOLDERS_IN_BATCHES)
        if asked.batch is not None:
            return "--batch"
        for name in (*asked.until, *asked.omit_from):
            is_file = os.path.normpath(name).startswith(f"{root}/")
            if is_file or self._our_name(name) in _RULES_IN_BATCHES + _RULES_OF_RANDOMS:
                return str(name)
        first = self._workflow.scheduling_settings.prioritytargets
        for name in (*asked.targets, *asked.forcerun, *first):
            if os.path.normpath(name).startswith(folders):
                return str(name)
        overruled = [*profile.overwrite_resources, *profile.overwrite_threads]
        if BATCH_RULE in self._rules_in(overruled):
            return None
        return next((x for x in overruled if self._our_name(x) in _RULES_IN_BATCHES), None)

    def made_by_rules(self, paths: Iterable[str]) -> list[str]:
        """Returns those of the `paths` that one of the user's own rules makes."""
        rules = [rule for rule in self._workflow.rules if not self._our_name(rule.name)]
        return [path for path in paths if any(rule.is_producer(path) for rule in rules)]

    def force(self, paths: Iterable[str]) -> None:
        """Makes Snakemake write these files again, as --forcerun does.

        Snakemake has no public way to ask for this after it has started.
        """
        self._workflow.dag.forcefiles.update(paths)

    def forget(self, paths: Iterable[str]) -> None:
        """Deletes Snakemake's records of these files, as --cleanup-metadata does.

        Without the records, Snakemake cannot decide by itself that the files are out of date.
        """
        from snakemake.io import IOFile

        for path in paths:
            self._workflow.persistence.cleanup_metadata(IOFile(path))

    def drop_rate_limit(self) -> None:
        """Removes Snakemake's default limit of 100 jobs per second, which we never reach.

        Under any limit, each finished job leaves a timer that wakes the scheduler every second. In
        a run of many jobs these timers would keep a whole core busy.
        """
        settings = self._workflow.scheduling_settings
        limit = settings.max_jobs_per_timespan
        if limit and (limit.max_jobs, limit.timespan) == (100, 1):
            settings.max_jobs_per_timespan = None

    def _rules_in(self, names: Iterable[str]) -> set[str]:
        """Returns our own names for those of the `names` that are our rules."""
        return set(filter(None, map(self._our_name, names)))

    def _jobs_in(self, names: Iterable[str], plan: AnyPlan) -> list[Job]:
        """Returns the jobs whose rule, or one of whose outputs, is among the `names`."""
        rules, paths = self._rules_in(names), set(map(os.path.normpath, names))
        jobs = plan.jobs.values() if paths else ()
        return [job for job in jobs if job.rule in rules or not paths.isdisjoint(job.outputs)]

    def _our_name(self, name: str) -> str | None:
        """Returns the name that a rule has in our files, or None if the rule is not ours.

        A `module` statement may have added a prefix or a suffix to the names of our rules.
        """
        prefix, _, suffix = getattr(self._rules, BATCH_RULE).rule.name.partition(BATCH_RULE)
        ours = name.removeprefix(prefix).removesuffix(suffix)
        return ours if name == prefix + ours + suffix and self._rules.has(ours) else None
