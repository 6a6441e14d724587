"""What the statistics share whose far pairs come from meshes: P_ℓ(k) without R0, and ξ_ℓ(r)."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, Self, TypeAlias

import numpy as np

from pairspec.base import Floats, InputError
from pairspec.catalog import Box
from pairspec.counting import FarPairs, Join, PairCounts, check_counts
from pairspec.estimators.correction import SurveyCorrection
from pairspec.estimators.far_correction import FarCorrection
from pairspec.estimators.multipoles import Estimator, Result
from pairspec.mesh.join import Candidate, ExactWedges, Region, candidate_of, choose_join
from pairspec.options import Option
from pairspec.plan import rules
from pairspec.quadrature import angular_rule, even_legendre

NO_PAIRS = 1e-6  # Mpc/h; the radius of the moment table if no pair is to be counted
_AGAIN = "measure again from the catalogues"

NearRadius: TypeAlias = Annotated[
    float | None,
    Option(
        "Count pairs to this separation in Mpc/h, and take the others from a mesh. By default the "
        "quickest radius is chosen.",
        limits={"ge": 0},
    ),
]
Like: TypeAlias = Annotated[
    str | Any | None,
    Option(
        "A result whose near radius and meshes to follow. Give it to all mocks that you measure "
        "one by one.",
        "RESULT",
    ),
]


class Joined(Estimator[Result]):
    """A request whose near pairs are counted, and whose far pairs come from meshes.

    Attributes:
        near_radius: If it is None it is still to be chosen. `with_near_radius` then gives the
            estimator that can be used.
        like: A result or its path, if its join is to be followed.
        k_bins: The bins of a spectrum, which the meshes must resolve.
        k_needed: Without near pairs, the meshes would have to reach this k.
        longest: The near radius must not be above this.
        mu_slices: For exact wedges, the fewest equal slices of |μ| that have all their edges.
        wedges: For exact wedges, what else they need.
    """

    near_radius: float | None
    like: Any
    k_bins: Floats = np.empty((0, 2))
    k_needed = longest = np.inf
    mu_slices: int | None = None
    wedges: ExactWedges | None = None

    @property
    def features(self) -> set[str]:
        odd = {rules.ODD_FAR} if self.has_odd else set()
        return super().features - {rules.ODD} | odd | {rules.FAR}

    @property
    def finest(self) -> float:
        """The largest wavenumber that matters to the result."""
        return self.k_needed

    @property
    def keeps_shot_noise(self) -> bool:
        return False

    @abstractmethod
    def with_near_radius(self, near_radius: float) -> Self: ...

    def lack_of(self, join: Join) -> str | None:
        """Says why a join cannot give this request, or returns None if it can."""
        if self.near_radius not in (None, join.near_radius) or join.near_radius > self.longest:
            return f"have already fixed {join}"
        if missing := set(self.ells).difference(join.ells):
            ell = max(missing)
            held = f"ℓ up to {join.ell_max}" if ell > join.ell_max else "even ℓ"
            return f"are valid for {held}, not {ell}: {_AGAIN}"
        if self.mu_slices and (not join.mu_slices or join.mu_slices % self.mu_slices):
            return f"hold no modes in these wedges: {_AGAIN}, with exact"
        if not (join.near_radius or len(self.k_bins)):
            return f"hold no counted pairs, which ξ needs: {_AGAIN}, with far_pairs"
        if not join.near_radius and self.k_needed > join.k_mesh * (1 + 1e-9):
            return f"are valid for k up to {join.k_mesh:g}, not {self.k_needed:g}: {_AGAIN}"
        if self.wedges and self.wedges.k_mesh(join.near_radius) > join.k_mesh * (1 + 1e-9):
            return f"give these wedges up to k = {join.k_mesh:g}, not {self.k_needed:g}: {_AGAIN}"
        return None

    def _far_of(self, counts: PairCounts) -> FarPairs:
        """Checks the counts, and returns their far pairs if they can give this request."""
        self.check(counts.layout)
        if lack := self.lack_of((far := far_pairs_of(counts)).join):
            raise InputError(f"these counts {lack}")
        # The far pairs correct the line of sight of DR's mesh, so that needs no warning.
        check_counts(counts, anisotropic=False, k=self.finest)
        return far

    def _near_xi(
        self, counts: PairCounts, correction: SurveyCorrection, far: FarCorrection | None
    ) -> tuple[Floats, Floats, Floats]:
        """Returns radii, their d³r, and ξ_ℓ [ℓ, r] of the near pairs, without their window.

        The odd part of ξ is what is left of NN's, when F's odd part times the even ξ is taken off.
        """
        r, volumes, nn = self.excess_pairs(counts)
        xi = self._divide_by_f(nn, r, correction)
        if self.has_odd:
            rows, (mu, weights) = np.array(self.ells) % 2 == 1, angular_rule(3 * nn.shape[1] + 16)
            series, f = even_legendre(mu, nn.shape[1]), correction.pair_density(r, mu)
            times_mu = counts.excess(r, odd=True) @ series
            if far and correction.method != "none":
                times_mu -= mu * far.odd_density(r, mu) * (nn @ series) / f
            xi[rows] = (self._legendre(mu) * weights)[rows] @ (times_mu / f).T
        return r, volumes, xi


def far_pairs_of(counts: PairCounts) -> FarPairs:
    """Returns the far pairs of saved counts, or refuses counts that have none."""
    if counts.far is None:
        raise InputError(
            f"these counts end at r = {counts.layout.radius:g}: give r0, or measure again from "
            "the catalogues without r0"
        )
    return counts.far


def serves(join: Join, requests: Sequence[Joined[Any]], alone: bool) -> bool:
    """Says whether the `k_max` of a join, if it has one, allows these requests."""
    return not join.k_max or (alone and all(x.finest <= join.k_max * (1 + 1e-9) for x in requests))


def choose_for(
    requests: Sequence[Joined[Any]],
    regions: Sequence[Region],
    box: Box | None,
    memory: float,
    like: Join | None = None,
    alone: bool = True,
) -> Candidate:
    """Returns one join for all the `requests`: that of `like`, or else the quickest.

    If they are not `alone`, other statistics will use the same counts.
    """
    if like:
        for lack in filter(None, (request.lack_of(like) for request in requests)):
            raise InputError(f"like: its counts {lack.partition(':')[0]}")
        if not serves(like, requests, alone):
            raise InputError(f"like: its counts are only for spectra up to k = {like.k_max:g}")
        return candidate_of(like, regions, box, memory)
    given = next((x.near_radius for x in requests if x.near_radius is not None), None)
    needed = max(x.k_needed for x in requests), max(max(x.ells) for x in requests)
    bins, odd = [x.k_bins for x in requests], any(x.has_odd for x in requests)
    longest, keeps = min(x.longest for x in requests), any(x.keeps_shot_noise for x in requests)
    wedges = [x.wedges for x in requests if x.wedges]
    best = choose_join(
        regions, box, *needed, given, longest, memory, bins, odd, alone, keeps, wedges
    )
    slices = [x.mu_slices for x in requests if x.mu_slices]
    return best._replace(join=replace(best.join, mu_slices=math.lcm(*slices))) if slices else best
