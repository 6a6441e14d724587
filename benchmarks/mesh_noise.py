"""The variance that 50× randoms add to P and ξ, with DR counted and with DR from a mesh.

Each lognormal mock has randoms of its own. Its reference is the counted estimate with 200× other
randoms. A figure is the mean squared difference from that, over the variance between the mocks.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from unittest.mock import patch

import numpy as np
from harness import heading, publish, row
from matplotlib.figure import Figure
from rich.progress import track

import pairspec
from pairspec.base import Floats
from pairspec.counting import Engine, Layout
from pairspec.mocks import BOSS_PATCH, Lognormal
from pairspec.plan import Inputs, execute, parts_of, resolve

MOCKS = int(sys.argv[1]) if len(sys.argv) > 1 else 64
CONE = replace(BOSS_PATCH, ra=(0, 14), dec=(-7, 7), holes=400, hole_radius=0.2)
K, LINEAR, LOG = np.linspace(0, 1, 21), np.arange(0.0, 101, 4), np.geomspace(0.5, 100, 21)
STATISTICS = {
    "P, in bins of 0.05 from 0 to 1": (pairspec.power_spectrum, {"r0": 100, "k": K}),
    "ξ, in bins of 4 to 100": (pairspec.correlation_function, {"r": LINEAR}),
    "ξ, in 20 log bins from 0.5": (pairspec.correlation_function, {"r": LOG}),
}
WAYS = ("counted", "mesh", "mesh, RR thinned")


def counted(data: pairspec.Catalog, randoms: pairspec.Catalog) -> list[Floats]:
    """One table serves all the statistics."""
    layout = Layout.for_request(100, k_max=1, r_edges=np.union1d(LINEAR, LOG))
    inputs = Inputs({"data": data, "randoms": randoms}, None, Engine(1))
    counts = execute(parts_of(resolve((), {}), layout), inputs, layout, inputs.engine)
    return [measure(counts, **bins).multipoles for measure, bins in STATISTICS.values()]


def meshed(data: pairspec.Catalog, randoms: pairspec.Catalog) -> list[Floats]:
    """P has a count of its own, since its RR is thinned further than that of ξ."""
    options = {"mesh": True, "threads": 1}
    power = pairspec.power_spectrum(data, randoms, r0=100, k=K, **options)
    xi = pairspec.correlation_function(data, randoms, r=np.union1d(LINEAR, LOG), **options)
    rebinned = (pairspec.correlation_function(xi, r=r) for r in (LINEAR, LOG))
    return [x.multipoles for x in (power, *rebinned)]


def measured(seed: int) -> list[list[Floats]]:
    """[reference or way, statistic][ℓ, bin]"""
    warnings.simplefilter("ignore")  # the smallest bins of ξ may have no pair within a subset
    data, randoms = Lognormal().sample(CONE, seed), CONE.randoms(50, 2 * seed)
    results = [counted(data, CONE.randoms(200, 2 * seed + 1)), counted(data, randoms)]
    results.append(meshed(data, randoms))
    with patch("pairspec.counting.randoms.FEWEST_THINNED", 0):  # as those of a large survey are
        return [*results, meshed(data, randoms)]


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        results = [*track(pool.map(measured, range(MOCKS)), "mocks", MOCKS)]
    figure = Figure(figsize=(11, 7), layout="constrained")
    axes = figure.subplots(3, 3, sharey=True, sharex="col")
    heading("statistic", *(f"{way}: median and worst bin" for way in WAYS))
    for index, (name, edges) in enumerate(zip(STATISTICS, (K, LINEAR, LOG), strict=True)):
        reference, *others = np.array([[x[index] for x in mock] for mock in results]).swapaxes(0, 1)
        added = [np.mean((x - reference) ** 2, 0) / reference.var(0, ddof=1) for x in others]
        row(name, *(f"{np.median(x):.1%}, {x.max():.1%}" for x in added))
        for order, ax in enumerate(axes[:, index]):
            for way, shares in zip(WAYS, added, strict=True):
                ax.stairs(shares[order], edges, baseline=None, label=way)
            ax.set(yscale="log", xscale="log" if edges is LOG else "linear")
            ax.set_title(f"{name[0]}, ℓ = {2 * order}")
        axes[2, index].set_xlabel("k [h/Mpc]" if edges is K else "r [Mpc/h]")
    axes[1, 0].set_ylabel("added variance, over that of the mocks")
    axes[0, 0].legend()
    publish(figure, "mesh_noise")
