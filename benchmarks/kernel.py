"""The kernel, and then the whole command, beside Corrfunc's DDsmu_mocks on BOSS mocks.

Both codes count the same weighted pairs to 100 Mpc/h about the mid-point line of sight. Corrfunc
always has its fastest instruction set, float32, and 20 × 100 bins. Counts are timed from arrays in
memory, so sorting is included.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import harness
import numpy as np
from Corrfunc.mocks import DDsmu_mocks
from harness import FOLDER, heading, in_turns, row, spread

import pairspec
from pairspec import Catalog, instruction_sets
from pairspec.catalog.cosmology import spherical
from pairspec.counting import Engine, Layout, count
from pairspec.counting.randoms import subset_labels
from pairspec.mocks import BOSS, BOSS_PATCH, Lognormal
from pairspec.plots.style import BLUE, GREEN, GREY, SKY, new_figure

RADIUS, FACTORS = 100.0, (1, 10, 50)
LAYOUT = Layout.for_request(RADIUS, k_max=1, ell_max=4)


def ours(isa: str, data: Catalog, randoms: Catalog | None = None) -> Callable[[], int]:
    return lambda: count(data, randoms, LAYOUT, Engine(1, isa)).pairs


def corrfunc(*ends: Catalog) -> Callable[[], int]:
    """An auto count of one catalogue, or a cross count of two."""
    columns = (
        x.astype(np.float32) for end in ends for x in (*spherical(end.positions), end.weights)
    )
    edges = np.linspace(1e-4, RADIUS, 21)
    run = partial(DDsmu_mocks, len(ends) == 1, 1, 1, 1.0, 100, edges, *columns)
    return lambda: int(run(weight_type="pair_product", is_comoving_dist=True)["npairs"].sum())


def clock(counter: Callable[[], int], pairs: int) -> Callable[[], float]:
    def seconds() -> float:
        start = time.perf_counter()
        if abs((counted := counter()) / pairs - 1) > 1e-5:
            raise SystemExit(f"the codes disagree on the number of pairs: {counted} and {pairs}")
        return time.perf_counter() - start

    return seconds


def cases() -> Iterator[tuple[str, float, list[Catalog]]]:
    """Yields the name of each case, its factor on the number of rounds, and its catalogues."""
    yield "BOSS, DD", 3, [Lognormal().sample(BOSS, seed=1)]
    data = Lognormal().sample(BOSS_PATCH, seed=1)
    for factor in FACTORS:
        yield f"patch, DR {factor}×", (50 / factor) ** 0.4, [data, BOSS_PATCH.randoms(factor)]


def kernels(rounds: int) -> None:
    names, ticks = ["Corrfunc", *instruction_sets()], []
    ax = new_figure(height=3.4).subplots()
    heading("count", "pairs", *names[:2], *(f"{isa} over Corrfunc" for isa in names[1:]))
    for place, (case, more, ends) in enumerate(cases()):
        counters = [corrfunc(*ends), *(ours(isa, *ends) for isa in names[1:])]
        pairs = counters[1]()
        clocks = {name: clock(x, pairs) for name, x in zip(names, counters, strict=True)}
        seconds = in_turns(clocks, round(rounds * more))
        visited = pairs * len(ends) / 2  # both codes visit the pairs of one catalogue only once
        rates = [visited / np.median(x) for x in seconds.values()]
        ratios = (spread(seconds["Corrfunc"] / seconds[isa]) for isa in names[1:])
        row(case, *(f"{x:.1e}" for x in (visited, *rates[:2])), *ratios)
        places = place + 0.2 * (np.arange(len(names)) - (len(names) - 1) / 2)
        bars = ax.bar(places, np.divide(rates, 1e8), 0.18, color=[GREY, BLUE, SKY, GREEN])
        ticks.append(case)
    ax.set_xticks(range(len(ticks)), ticks)
    ax.set_ylabel("$10^8$ pairs per core-second")
    labels = [names[0], *(f"pairspec, {isa}" for isa in names[1:])]
    ax.figure.legend(bars, labels, loc="outside upper center", ncols=4, frameon=False, fontsize=9)
    harness.publish(ax.figure, "kernel")


def whole_command(rounds: int) -> None:
    """From FITS to a stored spectrum, against Corrfunc's DD, DR and RR in the same subsets."""
    files = harness.mock_file("patch", BOSS_PATCH), harness.randoms_file("patch", BOSS_PATCH, 50)
    line = "power {} --randoms {} --omega-m 0.29 --threads 1 -o patch.h5 ".format(*files)
    harness.command(line := line + harness.PAPER_OPTIONS)
    pairs = sum(x.pairs for x in pairspec.load(FOLDER / "patch.h5").counts.tables.values())

    data, randoms = (pairspec.read_catalog(FOLDER / x, BOSS_PATCH.cosmology) for x in files)
    labels = subset_labels(len(randoms), 50, seed=0)
    terms = [corrfunc(data), corrfunc(data, randoms)]
    terms += [corrfunc(randoms.take(np.flatnonzero(labels == i))) for i in range(50)]
    clocks = {
        "Corrfunc": clock(lambda: sum(term() for term in terms), pairs),
        "pairspec power": lambda: harness.command(line).elapsed,
    }
    theirs, our = in_turns(clocks, rounds).values()
    heading("pairs", *clocks, "ratio")
    row(f"{pairs:.1e}", *(f"{np.median(x):.1f} s" for x in (theirs, our)), spread(theirs / our))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3, help="at 50× randoms; more for fewer")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", module="Corrfunc")  # about float32, which is the point
    print(harness.processor())
    kernels(options.rounds)
    whole_command(options.rounds)
