"""w_p beside Corrfunc, and what the remedies for fibre collisions add to a count.

Both codes count the same weighted pairs, on one thread, from arrays in memory. Corrfunc is timed in
float32 with its fastest instruction set, and its values are compared in float64.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import harness
import numpy as np
from Corrfunc.mocks import DDrppi_mocks
from Corrfunc.theory import wp
from harness import heading, in_turns, row, spread

import pairspec
from pairspec import AngularWeights, Catalog
from pairspec.base import Floats
from pairspec.catalog.cosmology import spherical
from pairspec.counting import BinLayout, Engine, Layout, Weighting
from pairspec.counting.kernel import bin_sum, count_sum
from pairspec.counting.tree import sort
from pairspec.mocks import BOSS, BOSS_PATCH, Clusters, Fibres, PeriodicBox

EDGES, PI_MAX = np.geomspace(0.1, 30, 13), 40
BINS = BinLayout(EDGES, 2 * PI_MAX, PI_MAX, "midpoint", None)
MOMENTS = Layout.for_request(100, k_max=1, ell_max=4)


def clock(function: Callable[[], Any]) -> Callable[[], float]:
    def seconds() -> float:
        start = time.perf_counter()
        function()
        return time.perf_counter() - start

    return seconds


def race(
    name: str, ours: Callable[[], Floats], theirs: Callable[[Any], Floats], rounds: int
) -> None:
    """`theirs` takes the type of float, and returns the values that `ours` must have."""
    difference = np.abs(ours() / theirs(np.float64) - 1).max()
    clocks = {"Corrfunc": clock(partial(theirs, np.float32)), "pairspec": clock(ours)}
    slow, fast = in_turns(clocks, rounds).values()
    times = (f"{np.median(x):.2f} s" for x in (slow, fast))
    row(name, f"{difference:.0e}", *times, spread(slow / fast))


def in_box(side: float, density: float, rounds: int) -> None:
    data = Clusters(density / 3).sample(PeriodicBox(side, density))
    columns = {
        x: [(axis % side).astype(x) % side for axis in data.positions.T]
        for x in (np.float32, np.float64)
    }

    def ours() -> Floats:  # w_p + 2 π_max is proportional to DD, and is never near zero
        return (
            pairspec.projected_correlation(
                data, box=side, rp=EDGES, pi_max=PI_MAX, pi_bins=1, threads=1
            ).wp
            + 2 * PI_MAX
        )

    name = f"`wp`, {len(data):,} points at n = {density:g}"
    race(
        name,
        ours,
        lambda kind: wp(side, PI_MAX, 1, EDGES, *columns[kind])["wp"] + 2 * PI_MAX,
        rounds,
    )


def in_survey(name: str, ends: list[Catalog], rounds: int) -> None:
    sky = [x for end in ends for x in (*spherical(end.positions), end.weights)]
    columns = {kind: [x.astype(kind) for x in sky] for kind in (np.float32, np.float64)}

    def ours() -> Floats:
        first, *second = (sort(end, None) for end in ends)
        return np.asarray(bin_sum([(first, *(second or [None]))], BINS, Engine(1)).sums.sum(axis=1))

    def theirs(kind: Any) -> Floats:
        options = {"weight_type": "pair_product", "is_comoving_dist": True}
        found = DDrppi_mocks(len(ends) == 1, 1, 1, PI_MAX, EDGES, *columns[kind], **options)
        return np.asarray((found["npairs"] * found["weightavg"]).reshape(-1, PI_MAX).sum(axis=1))

    race(f"`DDrppi_mocks`, {name}", ours, theirs, rounds)


def remedies(parent: Catalog, rounds: int) -> None:
    with_bits = Fibres().observe(parent)
    plain, nodes = Catalog(with_bits.positions, with_bits.weights), np.geomspace(1e-4, 3, 40)
    upweights = AngularWeights({"DD": nodes}, {"DD": 1 + 1e-4 / nodes})
    cases = {"plain": (plain, Weighting()), "PIP, 128 bits": (with_bits, Weighting())}
    cases |= {"θ cut": (plain, Weighting(0.05)), "upweights": (plain, Weighting(None, upweights))}

    def dd(counter: Callable[..., Any], layout: Any, data: Catalog, weighting: Weighting) -> None:
        counter([(sort(data, None), None)], layout, Engine(1), "DD", weighting.factor("DD"))

    heading("DD of BOSS", "plain", *(f"{name} over plain" for name in list(cases)[1:]))
    for name, *how in (("P, R0 = 100", count_sum, MOMENTS), ("w_p", bin_sum, BINS)):
        clocks = {x: clock(partial(dd, *how, *case)) for x, case in cases.items()}
        first, *others = in_turns(clocks, rounds).values()
        row(name, f"{np.median(first):.2f} s", *(spread(x / first) for x in others))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    repeats = parser.parse_args().rounds
    warnings.filterwarnings("ignore", module="Corrfunc")  # about float32, which is the point
    print(harness.processor())
    galaxies = Clusters().sample(BOSS)
    heading("case", "largest difference", "Corrfunc", "pairspec", "ratio")
    in_box(1500, 3e-4, repeats)
    in_box(400, 0.01, repeats)
    in_survey("DD of BOSS", [galaxies], repeats)
    in_survey(
        "DR of its patch, 50× randoms",
        [Clusters().sample(BOSS_PATCH), BOSS_PATCH.randoms(50)],
        repeats,
    )
    remedies(galaxies, repeats)
