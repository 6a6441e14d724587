"""The method of a measurement: all that decides how its pairs are summed."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from pairspec.base import InputError
from pairspec.catalog import Box, as_box
from pairspec.catalog.box import as_axes
from pairspec.counting import BinnedCounts, PairCounts
from pairspec.counting.angular import as_theta_cut
from pairspec.counting.layout import default_sight
from pairspec.counting.mesh_triples import MeshTriples
from pairspec.counting.options import given_names
from pairspec.plan import rules


@dataclass(frozen=True)
class Method:
    """How a statistic is measured. It is never stored, but derived from what is.

    Attributes:
        box: The three sides of the periodic box, in Mpc/h, or None for a survey.
        los: The line of sight.
        dr: Where DR comes from: "counted", "graded" or "mesh", or in a box "analytic".
        theta_cut: The θ cut in degrees, or None.
        treatments: Those of "bitweights", "angular_weights" and "shifted" that are used.
        cross: Whether the pairs are between two tracers.
        far: Whether the far pairs come from meshes.
    """

    box: Box | None
    los: str
    dr: str
    theta_cut: float | None = None
    treatments: tuple[str, ...] = ()
    cross: bool = False
    far: bool = False

    @classmethod
    def of(cls, counts: PairCounts | BinnedCounts | MeshTriples) -> "Method":
        """Returns the method by which finished counts were made."""
        box, mesh, graded, far = counts.layout.box, None, None, None
        if isinstance(counts, PairCounts):
            mesh, graded, far = counts.mesh, counts.randoms and counts.randoms.graded, counts.far
        pairs = counts.theta_cut, counts.treatments, counts.is_cross
        return cls(box, counts.layout.los, dr_source(box, mesh, graded), *pairs, bool(far))

    @property
    def counted(self) -> "Method":
        """The method of a jackknife. Far pairs give way to the cheapest count of the near ones."""
        los = self.los if self.box else default_sight(None)
        return (
            replace(self, los=los, dr=dr_source(self.box, False, False), far=False)
            if self.far
            else self
        )

    @property
    def of_count(self) -> "Method":
        """What requests must have in common to share their moment tables."""
        return Method(self.box, self.los, self.dr, self.theta_cut)


def dr_source(box: object, mesh: object, graded: object) -> str:
    """Returns `Method.dr`. Each argument is true if the measurement has that feature."""
    return "analytic" if box else "mesh" if mesh else "graded" if graded else "counted"


def features_of(request: Collection[str], options: Mapping[str, Any]) -> set[str]:
    """Returns the features of a measurement, as the `rules` name them.

    Args:
        request: The features of the request itself, which its estimator lists.
        options: The count options and the catalogues, by keyword. Those that are None are left out.
    """
    features = {*request, *given_names(options)}
    if "box" in features and len(as_axes(options.get("los"))) > 1:
        features.add(rules.AXES)
    if "box" not in features:
        features |= {rules.MIDPOINT} if options.get("los") == "midpoint" else set()
        is_counted = features & {rules.MIDPOINT, *rules.SINGLE_PAIRS}
        features |= {rules.FAR} if {rules.LARGE, "mesh"} <= features and not is_counted else set()
        if rules.FAR in features and "graded" not in features:
            features -= {"mesh"}  # the far pairs choose it where they can
    is_first = "box" not in features and (
        rules.FAR in features or options.get("los") == "firstpoint"
    )
    return features | (set() if is_first or "data2" in features else {rules.SYMMETRIC})


def resolve(request: Collection[str], options: Mapping[str, Any]) -> Method:
    """Returns the method of a measurement, or refuses it. The arguments are as in `features_of`."""
    rules.check(features := features_of(request, options))
    box, far = as_box(options["box"]) if "box" in features else None, rules.FAR in features
    # Shifted randoms are clustered, and so must not be smoothed.
    may_smooth = far and options.get("mesh") is not False and not features & {"graded", "shifted"}
    dr = dr_source(box, may_smooth or "mesh" in features, "graded" in features)
    if "mesh_cell" in features and dr != "mesh":
        raise InputError("mesh_cell is the cell of a mesh, so it needs mesh too")
    los = options.get("los") or ("firstpoint" if far and not box else default_sight(box))
    los = "z" if rules.AXES in features else los  # the box is turned so that each axis becomes z
    features |= {"angular_weights"} if "parent" in features else set()
    treatments = tuple(x for x in ("bitweights", "angular_weights", "shifted") if x in features)
    cut, cross = as_theta_cut(options.get("theta_cut")), "data2" in features
    return Method(box, los, dr, cut, treatments, cross, far)
