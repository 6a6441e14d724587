"""The job that makes the jackknife covariances."""

from pairspec.workflow import cost
from pairspec.workflow.jobs import Cost
from pairspec.workflow.plan.graph import Source, first_output
from pairspec.workflow.plan.measurements import Measurements

_OVERHEAD = 1.5  # a count in jackknife regions takes about this many times a plain count's time


class Jackknives(Measurements):
    """Adds the jackknife to the measurements."""

    def _jackknife(self, id_: str) -> dict[str, Source]:
        """Adds the jackknife of one sample, and returns its covariance for each group."""
        config, groups = self.config, self.config.two_point_groups
        places: dict[Source, int] = {}
        catalogs: dict[str, dict[str, int]] = {}
        upweights: dict[str, dict[str, int]] = {}
        requests, counts = {}, {}
        for name, request in ((x, y) for x, y in config.requests.items() if x in groups):
            tracers, regions = config.tracers_of(request), config.regions_of(request)
            pair = "{}{}".format(*tracers)
            requests[name] = self._requests[name], pair, regions
            for region in regions:
                for role in self._roles(id_, region):
                    source = first_output(self._prepare(id_, region, role))
                    catalogs.setdefault(region, {})[role] = places.setdefault(source, len(places))
                for source in self._weighting(id_, region, tracers, "DD")[0]:
                    upweights.setdefault(region, {})[pair] = places.setdefault(source, len(places))
                # The requests for multipoles share one count, unless they cover other regions.
                key = region, len(regions), pair, name if request.is_binned else None
                counts[key] = self._count_costs(id_, region, tracers, name)
        terms = [term for each in counts.values() for term in each]
        seconds, pairs = _OVERHEAD * sum(x.seconds for x in terms), sum(x.pairs for x in terms)
        memory = _OVERHEAD * cost.preparing(self._points(list(catalogs))).memory
        job = self._add(
            "jackknife",
            "all",
            "the jackknife",
            [f"covariance/{x}/jackknife{suffix}" for x in groups for suffix in (".h5", ".txt")],
            list(places),
            Cost(seconds, memory, 0, pairs),
            catalogs=catalogs,
            upweights=upweights,
            requests=requests,
            groups=list(groups.values()),
            table=self.manifest.layout_settings,
            regions=config.jackknife,
            subsets=config.subsets,
            seed=config.seed,
            theta_cut=config.theta_cut or None,
        )
        return {name: (job, path) for name, path in zip(groups, job.outputs[::2], strict=True)}

    def _roles(self, id_: str, region: str) -> list[str]:
        """Returns the roles of a sample's catalogues, for the tracers that are in use."""
        kinds = ("data", "randoms", "shifted")
        roles = [kind + tracer for tracer in self.config.tracers_in_use() for kind in kinds]
        return [role for role in roles if role in self.manifest.samples[id_][region]]

    def _points(self, regions: list[str]) -> int:
        """Returns the expected number of points in the job's memory."""
        tracers, typical = self.config.tracers_in_use(), self.manifest.typical_sizes
        sizes = [typical[region]["data" + tracer] for region in regions for tracer in tracers]
        return sum(x["data"] + x["randoms"] + x.get("shifted", 0) for x in sizes)

    def _count_costs(
        self, id_: str, region: str, tracers: tuple[int, int], name: str
    ) -> list[Cost]:
        """Returns the cost of each term that the request of this `name` needs in one region."""
        bins, ends = self.config.bin_layouts.get(name), self._sizes(region, tracers)
        subsets = self._subsets(region, "data" + "2" * (tracers[0] == 2))
        work = [(x, ends, subsets, 1, 1, self.layout) for x in self._terms(id_, tracers, bins)]
        return [cost.binning(*x, bins) if bins else cost.counting(*x) for x in work]
