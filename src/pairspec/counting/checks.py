"""Checks for wrong input: of a catalogue before it is counted, and of the counts afterwards."""

import numpy as np

from pairspec.base import InputError, warn
from pairspec.catalog import Catalog, check_fills_box, check_stated_box
from pairspec.counting.counts import PairCounts
from pairspec.counting.layout import Layout

_FILTER_LEAKAGE = 0.005  # smoothing spreads less than this share of the pairs past the footprint
_MOST_NEAR_OBSERVER = 0.002  # share of the pairs; 0.04 can triple the variance of P_4's first bin
_MOST_ADDED_VARIANCE = 0.1  # warn if a mesh adds more than this share of the shot-noise variance


def check_countable(role: str, catalog: Catalog, layout: Layout) -> None:
    """Raises `InputError` if the catalogue cannot give useful pair counts with this layout.

    `role` is "data", "randoms", "data2" or "randoms2". In a box, it also warns if the points do not
    match the size of the box.
    """
    if len(catalog) < 2:
        raise InputError(f"{catalog.name} holds a single object, and so no pairs")
    w = catalog.weights
    if (largest := max(w.max(), -w.min())) < 1e-100:  # the squares would round to zero
        w = w / largest
    if w.sum() ** 2 <= np.einsum("i,i", w, w):
        raise InputError(
            f"{catalog.name}: its weights cancel, so that (Σw)² ≤ Σw² and pair counts cannot "
            "be normalised. Check the signs of the weights"
        )
    if layout.box is not None:
        check_stated_box(catalog.stated_box, layout.box, catalog.name)
        check_fills_box(catalog, layout.box)
    # The fit of Φ would fail for such a radius, but only after all N² pairs were counted.
    if role.startswith("randoms") and layout.radius > (span := np.linalg.norm(catalog.extent)):
        raise InputError(
            f"R0 = {layout.radius:g} is too large for this footprint: no two points of "
            f"{catalog.name} are more than {span:.4g} Mpc/h apart. Lower R0, or check the units"
        )


def check_counts(counts: PairCounts, anisotropic: bool) -> None:
    """Runs all the checks of finished counts. `anisotropic` says whether ℓ > 0 is wanted."""
    check_randoms_match(counts)
    check_mesh(counts)
    if anisotropic:
        check_observer(counts)


def check_randoms_match(counts: PairCounts) -> None:
    """Checks that the randoms belong to the data.

    If they do, the normalised DR and RR have nearly the same sum. A difference of more than 10%,
    beyond the noise, gives a warning. No overlap at all raises `InputError`, and so do randoms that
    are identical to the data.
    """
    if counts.randoms is None:
        return
    for tracer in ("", "2") if counts.is_cross else ("",):
        data, randoms = (counts.catalogs[role + tracer] for role in ("data", "randoms"))
        if data.fingerprint == randoms.fingerprint:
            raise InputError(f"the randoms, {randoms.name}, are the data themselves")
        if randoms.size < data.size / 2:
            warn(
                f"{randoms.name} has far fewer points than {data.name} ({randoms.size:,} against "
                f"{data.size:,}): are they swapped?"
            )

    rr = counts.whole("RR")
    for term, data_role in (("DR", "data"), ("RD", "data2")):
        if data_role not in counts.catalogs or not rr.pairs:
            continue
        data, table = counts.catalogs[data_role], counts.whole(term)
        if counts.mesh:
            ratio = table.fraction / counts.mesh.baselines[term].fraction
            apart, noise = abs(ratio) < _FILTER_LEAKAGE, np.sqrt(1 / data.size + 2 / rr.pairs)
        else:
            ratio, apart = table.fraction / rr.fraction, not table.pairs
            noise = np.sqrt(1 / data.size + 2 / rr.pairs + 1 / max(table.pairs, 1))
        if apart and rr.pairs > 100:
            raise InputError(f"no random lies near any point of {data.name}: the footprints differ")
        if abs(ratio - 1) > 0.1 + 3 * noise:
            warn(
                f"{term} / RR is {ratio:.2f}, and should be near 1: the randoms do not follow the "
                f"footprint, n(z) or weights of {data.name}"
            )
    if counts.randoms.close.coincident > 0.05 * (randoms := counts.catalogs["randoms"]).size:
        warn(
            f"{randoms.name} repeats many of its positions, so the fit of Φ may follow noise: "
            "remove the repeated rows"
        )


def check_mesh(counts: PairCounts) -> None:
    """Warns if the footprint has so much fine structure that counting DR would be less noisy."""
    if (mesh := counts.mesh) is None:
        return
    lowest = max(mesh.k_pass, 3 / counts.layout.radius)  # the window mixes together all lower k
    k = lowest * np.linspace(1, 4, 64)
    missed = mesh.missed_power(k, ratios := counts.galaxies_per_random)
    if missed.max() > 2 and (added := 2 * missed.max() * np.mean(ratios)) > _MOST_ADDED_VARIANCE:
        warn(
            f"the footprint has structure finer than the mesh's cells of {mesh.cell:g} Mpc/h. That "
            f"causes no bias, but adds up to {added:.0%} to the variance near k = "
            f"{k[missed.argmax()]:.2g}: leave out --mesh-cell (`mesh_cell`), set a smaller one, or "
            "use no mesh"
        )


def check_observer(counts: PairCounts) -> None:
    """Warns if a mesh was used and many pairs lie close to the observer.

    The mesh only approximates a pair's line of sight, and does so badly there. This matters only
    for multipoles with ℓ > 0.
    """
    if counts.mesh and (share := counts.mesh.near_share) > _MOST_NEAR_OBSERVER:
        warn(
            f"{share:.1%} of the pairs lie within {counts.layout.radius:g} Mpc/h of the observer, "
            "where a mesh does not follow their line of sight. That causes no bias, but on large "
            "scales the multipoles above ℓ = 0 may scatter several times more than with counted "
            "DR, or than the theory covariance says: cut the nearest redshifts, or use no mesh"
        )
