"""The pairs of a catalogue with the smoothed randoms, as a moment table.

With U the catalogue's transform, the pairs per unit volume of separation, each times L_ℓ(μ), are

    p_ℓ(r) = Σ_k j_ℓ(kr) Re[U*(k) T_ℓ(k)],
    T_ℓ(k) = (−i)^ℓ (g(k) / V) Σ_randoms w L_ℓ(k̂·x̂) exp(−i k·x).

The even T_ℓ also pass through the filter of `wiener.py`.

Here the line of sight points at the random. One that points a fraction t of the way to the other
point has μ + t (r / d)(1 − μ²), to first order in r over the random's distance d. That adds

    t r ℓ(ℓ + 1) / (2ℓ + 1) (p_{ℓ−1} − p_{ℓ+1}),

where the odd T_ℓ have the further weight 1 / d. What is left adds a little variance, and no bias.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from pairspec.base import Floats
from pairspec.catalog import CatalogSummary
from pairspec.catalog.footprint import Footprint
from pairspec.counting import (
    Engine,
    Layout,
    MeshRecord,
    MomentTable,
    PairCounts,
    Prepared,
    check_footprint,
    roles_of,
)
from pairspec.counting.overlap import HashedSample
from pairspec.mesh.choice import degrees_for
from pairspec.mesh.grid import Grid
from pairspec.mesh.modes import Amplitudes, Modes
from pairspec.mesh.wiener import filtered
from pairspec.quadrature import degeneracy, radial_rule


@dataclass(frozen=True, eq=False)
class SmoothRandoms:
    """All that a mock needs of the randoms for DR and RD."""

    record: MeshRecord
    grid: Grid
    modes: Modes
    # T_ℓ as [degree, brick, mode], by role. Tracers with the same randoms have one, "randoms".
    multipoles: dict[str, NDArray[np.complex64]]
    own_pairs: dict[str, Floats]  # in each shell, the monopole of one point with itself
    samples: dict[str, HashedSample]  # to find any data that are also randoms
    catalogs: dict[str, CatalogSummary]
    footprints: dict[str, Footprint]

    def check(self, data: Mapping[str, Prepared]) -> None:
        """Warns of data outside the footprint. The data go by role."""
        for role, catalog in data.items():
            own = role.replace("data", "randoms")
            check_footprint(catalog, self.footprints.get(own), self.catalogs[own].name)

    def count(self, data: Mapping[str, Prepared], engine: Engine) -> PairCounts:
        """DR, and RD where it differs. The data go by role."""
        amplitudes, samples = {}, {}
        for role, catalog in data.items():
            values, tree = self.grid.zeros(), catalog.tree
            self.grid.paint(values, tree, tree.total_weight, engine, f"painting the {role}")
            amplitudes[role] = self.modes.of(values, engine.thread_count)
            samples[role] = HashedSample.of(tree.axes[:, : len(tree)].T, tree.weights[: len(tree)])

        tables, catalogs = {}, self.catalogs | {role: x.summary for role, x in data.items()}
        for term, baseline in self.record.baselines.items():
            own, randoms = sorted(roles_of(term, cross="data2" in data))
            norm = catalogs[own].total_weight * catalogs[randoms].total_weight
            randoms = randoms if randoms in self.multipoles else "randoms"
            spectra = spectra_of(amplitudes[own], self.multipoles[randoms], self.modes)
            overlap = samples[own].overlap(self.samples[randoms])
            spectra = without_own_pairs(spectra, overlap, self.own_pairs[randoms])
            spectra = filtered(spectra, self.modes.k, self.record, int(randoms == "randoms2"))
            tables[term] = table_of(term, spectra, self.modes.k, baseline.layout, norm)
        return PairCounts(tables, dict.fromkeys(tables, 1.0), catalogs, mesh=self.record)


def spectra_of(amplitudes: Amplitudes, fields: NDArray[np.complex64], modes: Modes) -> Floats:
    """Re[U* T_ℓ], summed over each shell, as [degree, shell]."""
    return np.array([modes.cross(amplitudes, field) for field in fields])


def without_own_pairs(spectra: Floats, overlap: float, own_pairs: Floats) -> Floats:
    """Takes the pairs at zero separation, which a count leaves out, from the spectra and norm."""
    return np.vstack([spectra[0] - overlap * own_pairs, spectra[1:]]) / (1 - overlap)


def table_of(term: str, spectra: Floats, k: Floats, layout: Layout, norm: float) -> MomentTable:
    """The table that has these spectra. No pair was counted for it."""
    from scipy.special import spherical_jn  # slow to import

    # The sums hold no wavenumber above the last, so a short Chebyshev series in r is exact.
    x = chebyshev.chebpts1(math.ceil(0.6 * k[-1] * layout.radius) + 16)
    r = layout.radius * (x + 1) / 2
    sums = {
        ell: spherical_jn(ell, np.outer(r, k)) @ spectrum
        for ell, spectrum in zip(degrees_for(layout), spectra, strict=True)
    }
    # The first point is the galaxy in DR, and the random in RD.
    lean = 0.5 if layout.los == "midpoint" else float(term == "DR")
    pairs = np.zeros((len(r), layout.orders))
    for ell in (ell for ell in sums if ell % 2 == 0):
        pairs[:, ell // 2] = sums[ell]
        if 0 < ell <= layout.ell_max:
            turn = ell * (ell + 1) / (2 * ell + 1) * (sums[ell - 1] - sums[ell + 1])
            pairs[:, ell // 2] += lean * r * turn

    series = chebyshev.chebfit(x, pairs * degeneracy(layout.orders), len(x) - 1)
    r, volumes = (array.ravel() for array in radial_rule(layout.edges))
    density = chebyshev.chebvander(2 * r / layout.radius - 1, len(x) - 1) @ series
    return MomentTable.of_density(layout, r, volumes, density, norm)
