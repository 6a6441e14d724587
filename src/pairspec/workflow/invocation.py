"""What the user has asked of Snakemake. Only this module touches Snakemake's own state.

Most settings are known only once Snakemake builds its graph, which is after it has read the rules.
"""

import os
from collections.abc import Iterable
from typing import Any

from pairspec.workflow.jobs import Job
from pairspec.workflow.plan import Plan

BATCH_RULE = "measure_batch"
_RULES_IN_BATCHES = ("prepare", "count_dd", "count_dr", "count_triples", "assemble")
_RULES_OF_RANDOMS = ("split_randoms", "smooth_randoms", "count_rr")  # batched if a mock has its own
_FOLDERS_IN_BATCHES = ("prepared", "subsets", "mesh", "counts")


class Invocation:
    def __init__(self, workflow: Any, rules: Any) -> None:
        self._workflow, self._rules = workflow, rules
        self.is_module = not workflow.modifier.is_main_snakefile()

    def moves(self, path: str) -> bool:
        """Whether a module's `prefix` or `replace_prefix` changes this path."""
        return bool(self._workflow.modifier.path_modifier.modify(path, "output") != path)

    @property
    def is_cluster_job(self) -> bool:
        """Snakemake starts itself again within each job that it submits."""
        return not self._workflow.is_main_process

    @property
    def runs(self) -> bool:
        """True for a run and a dry run. False for --report, --rulegraph and the like."""
        return self._workflow.executor_plugin is not None and not self._workflow.touch

    @property
    def sees_all(self) -> bool:
        """Whether the files that are done must be listed too. --batch cuts that list into parts."""
        return not self.runs or self._workflow.dag_settings.batch is not None

    @property
    def writes(self) -> bool:
        return self.runs and not (self._workflow.dryrun or self.is_cluster_job)

    @property
    def submits(self) -> bool:
        """Whether jobs go to a queue, or in a dry run would."""
        if self._workflow.dryrun:
            return self._workflow.resource_settings.nodes is not None
        return self.is_cluster_job or not self._workflow.local_exec

    @property
    def cores(self) -> int:
        """Those that the run has for itself, and so should fill."""
        return 1 if self.submits else self._workflow.resource_settings.cores or 1

    @property
    def latency(self) -> float:
        return float(self._workflow.execution_settings.latency_wait)

    @property
    def uses_conda(self) -> bool:
        return any(x.name == "CONDA" for x in self._workflow.deployment_settings.deployment_method)

    def wanted(self, plan: Plan) -> list[Job]:
        """The jobs behind the targets. A user's own rule may want any result."""
        asked = self._workflow.dag_settings
        targets = self._jobs_in(asked.targets, plan)
        ends = self._jobs_in(asked.until, plan)
        files = {path for job in targets for path in job.outputs}
        only_files = asked.targets and files.issuperset(map(os.path.normpath, asked.targets))
        return targets + ends + ([] if only_files else plan.final)

    def forced(self, plan: Plan) -> list[Job]:
        asked = self._workflow.dag_settings
        if asked.forceall:
            return list(plan.jobs.values())
        names = [*asked.forcerun, *(asked.targets if asked.forcetargets else ())]
        batched = plan.owners if BATCH_RULE in self._rules_in(names) else ()
        return [*self._jobs_in(names, plan), *batched]

    def against_batches(self, root: str) -> str | None:
        """The option, if any, that concerns a single step of a mock. A batch would hide that."""
        asked, profile = self._workflow.dag_settings, self._workflow.resource_settings
        folders = tuple(f"{root}/{folder}/" for folder in _FOLDERS_IN_BATCHES)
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
        """Those of the paths that a rule of the user's makes."""
        rules = [rule for rule in self._workflow.rules if not self._our_name(rule.name)]
        return [path for path in paths if any(rule.is_producer(path) for rule in rules)]

    def force(self, paths: Iterable[str]) -> None:
        """As --forcerun. Snakemake offers no public way to say this once it has started."""
        self._workflow.dag.forcefiles.update(paths)

    def forget(self, paths: Iterable[str]) -> None:
        """As --cleanup-metadata. Snakemake then has no record from which to call a file old."""
        from snakemake.io import IOFile

        for path in paths:
            self._workflow.persistence.cleanup_metadata(IOFile(path))

    def drop_rate_limit(self) -> None:
        """Under a limit each finished job leaves a timer that wakes the scheduler every second.

        A run of many jobs would spend a core on them. The default limit is never reached.
        """
        settings = self._workflow.scheduling_settings
        limit = settings.max_jobs_per_timespan
        if limit and (limit.max_jobs, limit.timespan) == (100, 1):
            settings.max_jobs_per_timespan = None

    def _rules_in(self, names: Iterable[str]) -> set[str]:
        return set(filter(None, map(self._our_name, names)))

    def _jobs_in(self, names: Iterable[str], plan: Plan) -> list[Job]:
        """The jobs that are named by their rule, or by an output."""
        rules, paths = self._rules_in(names), set(map(os.path.normpath, names))
        jobs = plan.jobs.values() if paths else ()
        return [job for job in jobs if job.rule in rules or not paths.isdisjoint(job.outputs)]

    def _our_name(self, name: str) -> str | None:
        """The name that a rule has in our files, if it is ours. A module may have renamed it."""
        prefix, _, suffix = getattr(self._rules, BATCH_RULE).rule.name.partition(BATCH_RULE)
        ours = name.removeprefix(prefix).removesuffix(suffix)
        return ours if name == prefix + ours + suffix and self._rules.has(ours) else None
