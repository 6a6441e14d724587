"""One call of the C++ kernel."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TypeAlias, TypeVar

import numpy as np

from pairspec import _core
from pairspec.base import Floats, one_of, whole
from pairspec.catalog import Box, Catalog
from pairspec.counting.layout import Layout
from pairspec.counting.moment_table import MomentTable
from pairspec.counting.tree import Tree, sort
from pairspec.quadrature import angular_rule, legendre_projector

# Raise this when the same input would give another tree or table, so that workflows count again.
KERNEL_VERSION = 1

Progress: TypeAlias = Callable[[str, float], None]  # a task's name, and the fraction done
Sums = TypeVar("Sums")


def instruction_sets() -> list[str]:
    """The kernels that this processor can run, fastest first."""
    return _core.instruction_sets()


def expected_rate() -> float:
    """Pairs per core-second on this processor: from docs/performance.md, and on the low side."""
    return {"avx512": 6e8, "avx2": 4e8, "baseline": 1.5e8}[instruction_sets()[0]]


@dataclass(frozen=True)
class Engine:
    """How a count is run. None of this changes the sum of its parts."""

    threads: int | None = None  # by default, every core that this process may use
    isa: str | None = None  # by default PAIRSPEC_ISA, or else the fastest
    progress: Progress | None = None
    chunk: int = 0  # one compact region of the catalogue
    chunks: int = 1
    share: int = 0  # of that chunk, for one rank
    shares: int = 1

    def __str__(self) -> str:
        threads = self.thread_count
        return f"the {self.instruction_set} kernel on {threads} thread{'s' * (threads > 1)}"

    @property
    def parts(self) -> int:
        return self.chunks * self.shares

    @property
    def thread_count(self) -> int:
        if self.threads is not None:
            return min(whole(self.threads, "threads", 1), 4096)
        if hasattr(os, "sched_getaffinity"):
            return len(os.sched_getaffinity(0))
        return os.cpu_count() or 1

    @property
    def instruction_set(self) -> str:
        usable = instruction_sets()
        chosen = self.isa or os.environ.get("PAIRSPEC_ISA") or usable[0]
        return one_of(chosen, f"on this processor, {'isa' if self.isa else 'PAIRSPEC_ISA'}", usable)

    def call(self, counter: Callable[..., Sums], box: Box | None, task: str) -> Sums:
        """Gives a count of the core its last two arguments."""
        report = partial(self.progress, task) if self.progress else None
        run = _core.Run(box, self.instruction_set, self.thread_count, self.share, self.shares)
        sums = counter(run, report)
        if report:
            report(1.0)
        return sums

    def step(self, index: int, steps: int) -> "Engine":
        """For one of several counts that show as one task."""
        if (report := self.progress) is None:
            return self
        return replace(self, progress=lambda task, done: report(task, (index + done) / steps))


def count(
    first: Catalog | Tree,
    second: Catalog | Tree | None,
    layout: Layout,
    engine: Engine = Engine(),
    task: str = "pairs",
) -> MomentTable:
    """The table of pairs (i in first, j in second), or without `second` of those within `first`."""

    def as_tree(points: Catalog | Tree) -> Tree:
        return points if isinstance(points, Tree) else sort(points, layout.box, engine.thread_count)

    return count_sum([(as_tree(first), as_tree(second) if second else None)], layout, engine, task)


def count_sum(
    pairs: Sequence[tuple[Tree, Tree | None]], layout: Layout, engine: Engine, task: str = "pairs"
) -> MomentTable:
    """The sum of several counts, in one call of the core."""

    def part(first: Tree, second: Tree | None) -> tuple[Tree, Tree | None, str, int, int]:
        los = layout.los
        if second and len(second) > len(first):
            # The larger catalogue makes the tighter blocks, and the smaller one stays in cache.
            first, second, los = second, first, "secondpoint" if los == "firstpoint" else los
        once = second is None and los != "firstpoint"
        return first, second, los, *first.chunk(engine.chunk, engine.chunks, once)

    parts = [part(*pair) for pair in pairs]
    sums, counted, coincident, squared_weight = engine.call(
        partial(_core.count, parts, layout.edges, layout.orders), layout.box, task
    )
    moments = sums @ _chebyshev_to_legendre(layout.orders)
    moments[:, 1] = moments[:, 1] / np.diff(layout.edges)[:, None] - moments[:, 0] / 2
    norm = sum(pair_norm(*pair) for pair in pairs) / engine.parts
    return MomentTable(layout, moments, norm, counted, coincident, squared_weight)


def pair_norm(first: Tree, second: Tree | None) -> float:
    """Σ w_i w_j over all ordered pairs of distinct points."""
    if second is None:
        return first.total_weight**2 - first.squared_weight
    return first.total_weight * second.total_weight


@cache
def _chebyshev_to_legendre(orders: int) -> Floats:
    """Takes sums of T_2m(μ), which the kernel makes, to sums of L_2m(μ)."""
    mu, _ = angular_rule(orders)
    chebyshev = np.cos(2 * np.outer(np.arange(orders), np.arccos(mu)))
    in_legendre = chebyshev @ legendre_projector(orders, orders)
    # The inverse is triangular. Keeping it so leaves the monopole, the pair count, untouched.
    matrix = np.triu(np.linalg.inv(in_legendre).T)
    return np.asarray(matrix / matrix.sum(axis=0), dtype=np.float64)  # L_ℓ(1) = T_ℓ(1) = 1
