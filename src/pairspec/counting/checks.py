"""Signs of wrong input: in a catalogue before it is counted, and in the counts afterwards."""

import numpy as np

from pairspec.base import InputError, warn
from pairspec.catalog import Catalog, check_fills_box
from pairspec.counting.counts import PairCounts
from pairspec.counting.layout import Layout

_RINGING = 0.005  # the filter lets smoothed randoms reach past their edge by less than this
_MOST_NEAR = 0.002  # of the pairs; 0.04 can triple the variance of the first bin of P_4
_MOST_MISSED = 0.1  # of the variance of shot noise, that a mesh may add without a warning


def check_countable(role: str, catalog: Catalog, layout: Layout) -> None:
    if len(catalog) < 2:
        raise InputError(f"{catalog.name} holds a single object, and so no pairs")
    w = catalog.weights / np.abs(catalog.weights).max()
    if w.sum() ** 2 <= np.einsum("i,i", w, w):
        raise InputError(
            f"{catalog.name}: its weights cancel, so that (Σw)² ≤ Σw² and pair counts cannot "
            "be normalised"
        )
    if layout.box is not None:
        check_fills_box(catalog, layout.box)
    # This spares a count of all N² pairs, whose result the fit of Φ would refuse.
    if role.startswith("randoms") and layout.radius > (span := np.linalg.norm(catalog.extent)):
        raise InputError(
            f"R0 = {layout.radius:g} is too large for this footprint: no two points of "
            f"{catalog.name} are more than {span:.4g} Mpc/h apart"
        )


def check_counts(counts: PairCounts, anisotropic: bool) -> None:
    """Runs all the checks of finished counts. `anisotropic` says whether ℓ > 0 is wanted."""
    check_randoms_match(counts)
    check_mesh(counts)
    if anisotropic:
        check_observer(counts)


def check_randoms_match(counts: PairCounts) -> None:
    """Looks for randoms that are not those of the data."""
    if counts.randoms is None:
        return
    for tracer in ("", "2") if counts.is_cross else ("",):
        data, randoms = (counts.catalogs[role + tracer] for role in ("data", "randoms"))
        if data.fingerprint == randoms.fingerprint:
            raise InputError(f"the randoms, {randoms.name}, are the data themselves")
        if randoms.size < data.size / 2:
            warn(f"{randoms.name} has far fewer points than {data.name}: are they swapped?")

    rr = counts.whole("RR")
    for term, data_role in (("DR", "data"), ("RD", "data2")):
        if data_role not in counts.catalogs or not rr.pairs:
            continue
        data, table = counts.catalogs[data_role], counts.whole(term)
        if counts.mesh:
            ratio = table.fraction / counts.mesh.baselines[term].fraction
            apart, noise = abs(ratio) < _RINGING, np.sqrt(1 / data.size + 2 / rr.pairs)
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
        warn(f"{randoms.name} repeats many of its positions, so the fit of Φ may follow noise")


def check_mesh(counts: PairCounts) -> None:
    """Warns if the footprint has so much fine structure that counting DR would be less noisy."""
    if (mesh := counts.mesh) is None:
        return
    lowest = max(mesh.k_pass, 3 / counts.layout.radius)  # the window hides any lower k
    k = lowest * np.linspace(1, 4, 64)
    missed = mesh.missed_power(k, ratios := counts.galaxies_per_random)
    if missed.max() > 2 and (added := 2 * missed.max() * np.mean(ratios)) > _MOST_MISSED:
        warn(
            f"the footprint has structure finer than the mesh's cells of {mesh.cell:g} Mpc/h. That "
            f"causes no bias, but adds up to {added:.0%} to the variance near k = "
            f"{k[missed.argmax()]:.2g}: leave out --mesh-cell (`mesh_cell`), set a smaller one, or "
            "use no mesh"
        )


def check_observer(counts: PairCounts) -> None:
    """For multipoles above the first. A mesh's line of sight is poor close to the observer."""
    if counts.mesh and (share := counts.mesh.near_share) > _MOST_NEAR:
        warn(
            f"{share:.1%} of the pairs lie within {counts.layout.radius:g} Mpc/h of the observer, "
            "where a mesh does not follow their line of sight. That causes no bias, but on large "
            "scales the multipoles above ℓ = 0 may scatter several times more than with counted "
            "DR, or than the theory covariance says: cut the nearest redshifts, or use no mesh"
        )
