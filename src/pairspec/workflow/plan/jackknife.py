"""The job that makes the jackknife covariances."""

from dataclasses import asdict, replace
from typing import Any

from pairspec.covariance.windows.theory import near_request
from pairspec.estimators import layout_settings
from pairspec.plan import parts_of, rules
from pairspec.workflow import cost
from pairspec.workflow.jobs import Cost, Job
from pairspec.workflow.layouts import SharedCount
from pairspec.workflow.plan.graph import Source, first_output
from pairspec.workflow.plan.measurements import Measurements, Scope

_OVERHEAD = 1.5  # a count in jackknife regions takes about this many times a plain count's time


class Jackknives(Measurements):
    """Adds the jackknife to the measurements."""

    def _jackknife(self, id_: str) -> dict[str, Source]:
        """Adds the jackknife of one member, and returns its covariance for each group."""
        config, groups = self.config, self.config.groups_with(rules.JACKKNIFE)
        blocks = {
            name: (
                self._requests[name],
                [self._scope(name, id_, x) for x in config.regions_of(request)],
            )
            for name, request in config.requests.items()
            if name in groups
        }
        outputs = [
            f"covariance/{x}/jackknife{suffix}" for x in groups for suffix in (".h5", ".txt")
        ]
        job = blocks and self._in_regions(
            "jackknife", "all", outputs, blocks, list(groups.values())
        )
        return {name: (job, job.outputs[2 * i]) for i, name in enumerate(groups) if job}

    def _near_jackknife(self, id_: str, group: str) -> Source:
        """Adds the jackknife of the near pairs that calibrates the theory of a group."""
        config, parts, blocks = self.config, self.config.groups[group], {}
        estimators = {name: config.estimators[name] for name in parts}
        near = near_request(estimators, self.manifest.far["join"]["near_radius"], self.layout.box)
        request = {
            "statistic": "power",
            "k": near.bins.tolist(),
            "ells": near.ells,
            "r0": near.radius,
        }
        for name in parts:
            scopes = [
                self._scope(name, id_, x, far=True)
                for x in config.regions_of(config.requests[name])
            ]
            method = scopes[0].method.counted
            table = layout_settings([near]) | {"los": method.los, "box": method.box}
            count = SharedCount("", method.dr, method.theta_cut, table)
            blocks[f"P_{scopes[0].pair}"] = (
                request,
                [replace(x, method=x.method.counted, count=count) for x in scopes],
            )
        outputs = [f"covariance/{group}/near_jackknife{suffix}" for suffix in (".h5", ".txt")]
        return first_output(
            self._in_regions("near_jackknife", group, outputs, blocks, [list(blocks)])
        )

    def _in_regions(
        self,
        stage: str,
        name: str,
        outputs: list[str],
        blocks: dict[str, tuple[dict[str, Any], list[Scope]]],
        groups: list[list[str]],
    ) -> Job:
        """Adds a job that counts in jackknife regions. Each block is a request and its scopes."""
        config = self.config
        places: dict[Source, int] = {}
        catalogs: dict[str, dict[str, int]] = {}
        upweights: dict[str, dict[str, int]] = {}
        requests, counts = {}, {}
        for block, (request, scopes) in blocks.items():
            for scope in scopes:
                region = scope.region
                for role in self._roles(scope.id_, region):
                    source = self._prepared(scope.id_, region, role)
                    catalogs.setdefault(region, {})[role] = places.setdefault(source, len(places))
                if "angular_weights" in scope.method.treatments:
                    place = places.setdefault(first_output(self._upweights(scope)), len(places))
                    upweights.setdefault(region, {})[scope.pair] = place
                # The requests of one count share it here too, unless they cover other regions.
                method = replace(scope.method, far=False)
                key = region, len(scopes), scope.pair, method, block if scope.bins else None
                counts[key] = [self._cost(scope, x.term) for x in parts_of(method, scope.layout)]
            requests[block] = {
                "request": request,
                "method": asdict(method),
                "layout": scope.bins.settings if scope.bins else scope.count.table,
                "pair": scope.pair,
                "regions": [x.region for x in scopes],
            }
        terms = [term for each in counts.values() for term in each]
        seconds, pairs = _OVERHEAD * sum(x.seconds for x in terms), sum(x.pairs for x in terms)
        sizes = (x for region in catalogs for x in self.manifest.typical_sizes[region].values())
        points = sum(x["data"] + x["randoms"] + x.get("shifted", 0) for x in sizes)
        # Each rank holds all the points.
        memory = config.ranks * _OVERHEAD * cost.preparing(points).memory
        return self._add(
            stage,
            name,
            "the jackknife",
            outputs,
            list(places),
            Cost(seconds, memory, 0, pairs),
            catalogs=catalogs,
            upweights=upweights,
            requests=requests,
            groups=groups,
            regions=config.jackknife,
            options={"subsets": config.subsets, "seed": config.seed} | config.stated("stretch"),
        )

    def _roles(self, id_: str, region: str) -> list[str]:
        """Returns the roles of a member's catalogues, for the tracers that are in use."""
        kinds = ("data", "randoms", "shifted")
        roles = [kind + tracer for tracer in self.config.tracers_in_use() for kind in kinds]
        return [role for role in roles if role in self._roles_of(id_, region)]
