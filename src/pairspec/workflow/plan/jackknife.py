"""The job that makes the jackknife covariances."""

from pairspec.counting import default_subsets
from pairspec.workflow import cost
from pairspec.workflow.jobs import Cost
from pairspec.workflow.plan.graph import Source, first_output
from pairspec.workflow.plan.measurements import Measurements


class Jackknives(Measurements):
    """Adds the jackknife to the measurements."""

    def _jackknife(self, id_: str) -> dict[str, Source]:
        """Adds the jackknife of one sample, and returns its covariance for each group."""
        config, typical = self.config, self.manifest.typical_sizes[""]["data"]
        roles = [x for x in ("data", "randoms", "shifted") if x in self.manifest.samples[id_][""]]
        upweights, weighting = self._weighting(id_, "", (1, 1), "DD")
        sources = [*(first_output(self._prepare(id_, "", role)) for role in roles), *upweights]
        subsets = config.subsets or default_subsets(typical["randoms"] / typical["data"])
        work = [
            (x, (typical, typical), subsets, 1, 1, self.layout) for x in self._terms(id_, (1, 1))
        ]
        terms = [cost.counting(*x) for x in work if config.estimators]
        terms += [cost.binning(*x, bins) for x in work for bins in config.bin_layouts.values()]
        seconds, pairs = 1.5 * sum(x.seconds for x in terms), sum(x.pairs for x in terms)
        groups = config.two_point_groups
        job = self._add(
            "jackknife",
            "all",
            "the jackknife",
            [f"covariance/{x}/jackknife{suffix}" for x in groups for suffix in (".h5", ".txt")],
            sources,
            Cost(seconds, 1.5 * cost.preparing(typical["randoms"]).memory, 0, pairs),
            roles=roles,
            requests={x: y for x, y in self._requests.items() if x in groups},
            groups=list(groups.values()),
            table=self.manifest.layout_settings if config.estimators else None,
            regions=config.jackknife,
            subsets=config.subsets,
            seed=config.seed,
            **weighting,
        )
        return {name: (job, path) for name, path in zip(groups, job.outputs[::2], strict=True)}
