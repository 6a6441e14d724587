"""The job that makes the jackknife covariances."""

from dataclasses import asdict, replace

from pairspec.plan import parts_of, rules
from pairspec.workflow import cost
from pairspec.workflow.jobs import Cost
from pairspec.workflow.plan.graph import Source, first_output
from pairspec.workflow.plan.measurements import Measurements

_OVERHEAD = 1.5  # a count in jackknife regions takes about this many times a plain count's time


class Jackknives(Measurements):
    """Adds the jackknife to the measurements."""

    def _jackknife(self, id_: str) -> dict[str, Source]:
        """Adds the jackknife of one sample, and returns its covariance for each group."""
        config, groups = self.config, self.config.groups_with(rules.JACKKNIFE)
        places: dict[Source, int] = {}
        catalogs: dict[str, dict[str, int]] = {}
        upweights: dict[str, dict[str, int]] = {}
        requests, counts = {}, {}
        for name in (x for x in config.requests if x in groups):
            regions = config.regions_of(config.requests[name])
            for region in regions:
                scope = self._scope(name, id_, region)
                for role in self._roles(id_, region):
                    source = first_output(self._prepare(id_, region, role))
                    catalogs.setdefault(region, {})[role] = places.setdefault(source, len(places))
                if "angular_weights" in scope.method.treatments:
                    place = places.setdefault(first_output(self._upweights(scope)), len(places))
                    upweights.setdefault(region, {})[scope.pair] = place
                # The requests of one count share it here too, unless they cover other regions.
                method = replace(scope.method, far=False)
                key = region, len(regions), scope.pair, method, name if scope.bins else None
                counts[key] = [self._cost(scope, x.term) for x in parts_of(method, scope.layout)]
            requests[name] = {
                "request": self._requests[name],
                "method": asdict(method),
                "layout": scope.bins.settings if scope.bins else scope.count.table,
                "pair": scope.pair,
                "regions": regions,
            }
        terms = [term for each in counts.values() for term in each]
        seconds, pairs = _OVERHEAD * sum(x.seconds for x in terms), sum(x.pairs for x in terms)
        sizes = (x for region in catalogs for x in self.manifest.typical_sizes[region].values())
        points = sum(x["data"] + x["randoms"] + x.get("shifted", 0) for x in sizes)
        # Each rank holds all the points.
        memory = config.ranks * _OVERHEAD * cost.preparing(points).memory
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
            regions=config.jackknife,
            options={"subsets": config.subsets, "seed": config.seed},
        )
        return {name: (job, path) for name, path in zip(groups, job.outputs[::2], strict=True)}

    def _roles(self, id_: str, region: str) -> list[str]:
        """Returns the roles of a sample's catalogues, for the tracers that are in use."""
        kinds = ("data", "randoms", "shifted")
        roles = [kind + tracer for tracer in self.config.tracers_in_use() for kind in kinds]
        return [role for role in roles if role in self.manifest.samples[id_][region]]
