"""Makes the smoothed randoms, once for any number of mocks."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pairspec.base import Floats, log
from pairspec.counting import Engine, Join, Layout, MomentTable, Prepared, mixed_terms_of
from pairspec.counting.grading import blend
from pairspec.counting.randoms import SplitRandoms, Subset
from pairspec.counting.tree import Tree
from pairspec.mesh.choice import choose_mesh, degrees_for
from pairspec.mesh.far import FarRandoms
from pairspec.mesh.grid import Grid, Values
from pairspec.mesh.harmonics import Harmonic, harmonics
from pairspec.mesh.modes import Amplitudes, Modes
from pairspec.mesh.terms import SmoothRandoms, spectra_of, table_of, without_own_pairs
from pairspec.mesh.wiener import filtered, measured_wiener
from pairspec.threads import in_order

# Increase this if the same randoms give a different mesh, so that workflows make it again.
MESH_VERSION = 1

_SHELL_PHASE = 0.05  # a shell's width in k times the radius; its modes can then share j_ℓ(kr)


class Smoother:
    """Turns the randoms into `SmoothRandoms`.

    Creating a `Smoother` chooses the mesh. Next, call `paint`, or take all the subsets from
    `painting`. Then call `finish`.

    At each separation, the baselines (see `MeshRecord`) must hold the same randoms as RR does, or
    their noise would not cancel. So if RR is thinned, the randoms are painted one tier at a time.
    Otherwise `finish` paints them all at once.

    Args:
        randoms: The prepared randoms, by role.
        split: Their subsets, from `split_randoms` with an `outer_share`.
        layout: The layout of the moment tables that the mesh must give.
        cell: The side of a mesh cell, in Mpc/h, or None to choose it.
        engine: The threads and the progress display.
        join: If the far pairs are wanted too, how the pairs are divided.
    """

    def __init__(
        self,
        randoms: Mapping[str, Prepared],
        split: SplitRandoms,
        layout: Layout,
        cell: float | None,
        engine: Engine,
        join: Join | None = None,
    ) -> None:
        self._layout, self._engine, self._join = layout, engine, join
        self._how, self._subsets = split.how, split.subsets
        self._catalogs = {role: x.summary for role, x in randoms.items()}
        self._footprints = {role: x.footprint for role, x in randoms.items() if x.footprint}
        distinct = len({x.fingerprint for x in self._catalogs.values()})
        self._roles = ("randoms", "randoms2")[:distinct]
        self._trees = [x for x in split.dense or [randoms[x].tree for x in self._roles] if x]
        self._wholes = [randoms[role].tree for role in self._roles if join]

        summaries = [self._catalogs[role] for role in self._roles]
        self._grid, self._record = choose_mesh(self._trees, summaries, layout, cell, engine)
        log.info("the mesh has %s cells of %g Mpc/h", f"{self._grid.size:,}", self._grid.cell)
        shells = int(self._record.k_stop * layout.radius / _SHELL_PHASE) + 1
        self._modes = Modes.between(self._grid, np.linspace(0, self._record.k_stop, shells + 1))
        self._values = {role: self._grid.zeros() for role in self._roles}
        self._shares = dict.fromkeys(self._roles, 0.0)  # the share of Σw that is painted so far
        self._shot_noise = dict.fromkeys(self._roles, 0.0)  # painted Σw², over the total (Σw)²
        # The painted share of Σw, and the amplitudes of the mesh, at the end of each tier.
        self._tiers: dict[str, list[tuple[float, Amplitudes]]] = {x: [] for x in self._roles}

    def painting(self) -> Iterable[Subset]:
        """Returns the subsets, for a caller that also counts RR from them.

        If RR is thinned, each subset is painted when it is taken, so that none is sorted twice.
        """
        return self._each_subset() if self._how.outer_share else self._subsets

    def paint(self) -> None:
        """Paints the subsets of a thinned RR. Use it when they are mapped from a file.

        It paints a whole tier at once, which keeps the threads busier than one subset does.
        """
        tiers, subsets = self._how.tiers if self._how.outer_share else [], iter(self._subsets)
        for index, tier in enumerate(tiers):
            together = list(itertools.islice(subsets, len(tier.subsets)))
            self._paint(together, self._engine.step(index, len(tiers)))
            self._end_tier()

    def finish(self) -> SmoothRandoms:
        """Returns the smoothed randoms, with their filters and baselines. Call it only once."""
        if not self._how.outer_share:
            self._paint([self._trees], self._engine)
            self._end_tier()
        self._trees.clear()  # the FFTs need the memory

        grid, modes = self._grid, self._modes
        volume = np.prod(grid.sides) * grid.cell**3
        low_pass = (self._record.filter(modes.k) / volume)[modes.shell] * modes.copies(grid)
        multipoles, own_pairs, near_shares, filters = {}, {}, [], []
        for index, role in enumerate(self._roles):
            grid.clear_halos(values := self._values.pop(role))
            # A little of the weight may lie in no brick, and then makes no pair with itself.
            own_pairs[role] = values.sum(dtype=np.float64) * modes.sums(low_pass)
            near_share, occupied = _extent(values, grid, self._layout.radius)
            near_shares.append(near_share)
            engine = self._engine.step(index, len(self._roles))
            multipoles[role] = _multipoles(values, grid, modes, self._layout, engine)
            even = multipoles[role][: sum(x % 2 == 0 for x in degrees_for(self._layout))]
            filters.append(measured_wiener(even, self._shot_noise[role], occupied, grid, modes))
            multipoles[role] *= (low_pass / modes.point_power(grid)).astype(np.float32)
        power, wiener = np.swapaxes(filters, 0, 1)
        self._record = replace(self._record, multipole_power=power, wiener=wiener)

        baselines = {}
        for term in mixed_terms_of(self._layout, cross="randoms2" in self._catalogs):
            # The first randoms stand in for the data in DR, and the second ones in RD.
            sharp, smooth = (self._roles[i] for i in ((0, -1) if term == "DR" else (-1, 0)))
            fields = multipoles[smooth], own_pairs[smooth], self._roles.index(smooth)
            baselines[term] = self._baseline(term, sharp, *fields)
        record = replace(self._record, baselines=baselines, near_share=max(near_shares))
        assert self._how.samples
        known = self._how.samples, self._catalogs, self._footprints
        self._tiers.clear()
        far = FarRandoms.of(self._wholes, self._join, self._engine) if self._join else None
        self._wholes.clear()
        return SmoothRandoms(record, grid, modes, multipoles, own_pairs, *known, far)

    def _overlap(self) -> float:
        """Returns the normalised weight of the pairs in RR that are at zero separation."""
        how, samples = self._how, self._how.samples
        assert samples
        first, second = samples["randoms"], samples[self._roles[-1]]
        if how.own_norm is None:
            return first.overlap(second)
        # Both tracers have the same points. The sample is needed only to find repeated positions.
        norm = math.prod(x.total_weight for x in self._catalogs.values())
        return how.own_norm / norm * first.overlap(first) / first.shot_noise

    def _each_subset(self) -> Iterator[Subset]:
        """Paints each subset, and then yields it."""
        how, silent = self._how, replace(self._engine, progress=None)
        last = {tier.subsets[-1] for tier in how.tiers}
        for index, subset in enumerate(self._subsets):
            self._paint([subset], silent)
            if index in last:
                self._end_tier()
            yield subset

    def _paint(self, subsets: Sequence[Sequence[Tree | None]], engine: Engine) -> None:
        """Paints these subsets, each of which has one tree for each role."""
        for index, role in enumerate(self._roles):
            trees = [tree for subset in subsets if (tree := subset[index])]
            total = self._catalogs[role].total_weight
            self._grid.paint(self._values[role], trees, total, engine, f"painting the {role}")
            for tree in trees:
                self._shares[role] += tree.total_weight / total
                self._shot_noise[role] += tree.squared_weight / total**2

    def _end_tier(self) -> None:
        """Records the amplitudes of all the randoms that are painted so far."""
        for role, values in self._values.items():
            amplitudes = self._modes.of(values, self._engine.thread_count)
            self._tiers[role].append((self._shares[role], amplitudes))

    def _baseline(
        self, term: str, role: str, multipoles: NDArray[np.complex64], own_pairs: Floats, which: int
    ) -> MomentTable:
        """Returns a term with the randoms of `role` in place of the data, without self-counts.

        `multipoles` and `own_pairs` belong to the smoothed randoms, and `which` is the index of
        their set in the record.
        """
        so_far = [(x, spectra_of(y, multipoles, self._modes)) for x, y in self._tiers[role]]
        tables, overlap = [], self._overlap()
        for (start, before), (end, after) in itertools.pairwise([(0, 0 * so_far[0][1]), *so_far]):
            spectra = without_own_pairs((after - before) / (end - start), overlap, own_pairs)
            spectra = filtered(spectra, self._modes.k, self._record, which)
            tables.append(table_of(term, spectra, self._modes.k, self._layout, end - start))
        return blend(self._how.tiers, tables)


def _extent(values: Values, grid: Grid, radius: float) -> tuple[float, float]:
    """Returns the share of the pairs within `radius` of the observer, and the survey's volume.

    The number of pairs in a mesh cell is proportional to its squared density n². The volume is the
    effective one, (∫ n dV)² / ∫ n² dV, in (Mpc/h)³.
    """
    cells = np.flatnonzero(values)
    pairs = np.square(values.reshape(-1)[cells], dtype=np.float64)
    near = np.linalg.norm(grid.positions(cells), axis=0) < radius
    volume = grid.cell**3 * values.sum(dtype=np.float64) ** 2 / pairs.sum()
    return float(pairs[near].sum() / pairs.sum()), float(volume)


def _multipoles(
    values: Values, grid: Grid, modes: Modes, layout: Layout, engine: Engine
) -> NDArray[np.complex64]:
    """Returns T_ℓ of `pairspec.mesh.terms` without its factor g / V, as [degree, brick, mode].

    It makes one FFT for each spherical harmonic, and overwrites `values`.
    """
    degrees, flat = degrees_for(layout), values.reshape(-1)
    cells = np.flatnonzero(flat)
    directions = grid.positions(cells)
    distances = np.sqrt(np.einsum("ij,ij->j", directions, directions))
    directions /= distances.clip(min=1e-30)
    # The series in r / d fails close to the observer, so d is never taken below the radius.
    weights = flat[cells], flat[cells] / distances.clip(min=layout.radius)
    del distances

    # Only the FFT itself can use several threads, so two harmonics are in work at once.
    together = min(engine.thread_count, 2)
    free = [values, *(grid.zeros() for _ in range(together - 1))]

    def transformed(harmonic: tuple[Harmonic, Harmonic]) -> tuple[int, Amplitudes]:
        (ell, in_space), (_, in_k), field = *harmonic, free.pop()
        field.reshape(-1)[cells] = weights[ell % 2] * in_space
        amplitudes = modes.of(field, math.ceil(engine.thread_count / together))
        free.append(field)
        amplitudes *= in_k
        return ell, amplitudes

    multipoles = np.zeros((len(degrees), len(values), len(modes.index)), np.complex64)
    both = zip(*(harmonics(x, degrees) for x in (directions, modes.directions(grid))), strict=True)
    for done, (ell, amplitudes) in enumerate(in_order(transformed, both, together), 1):
        multipoles[degrees.index(ell)] += amplitudes
        engine.report("smoothing the randoms", done / sum(2 * x + 1 for x in degrees))
    for field, ell in zip(multipoles, degrees, strict=True):
        field *= (-1j) ** ell
    return multipoles
