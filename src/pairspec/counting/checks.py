"""Checks for wrong input: of a catalogue before it is counted, and of the counts afterwards."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pairspec.base import InputError, warn
from pairspec.catalog import Box, Catalog, CatalogSummary, check_box
from pairspec.counting.angular import CHANGE
from pairspec.counting.counts import PairCounts
from pairspec.counting.terms import Terms
from pairspec.counting.twins import check_twins

_GIVE_VALUES = "For a signed field such as a velocity, give --values (`values`) and not a weight"
_MOST_NORM_ERROR = 0.1  # warn if signed weights leave (Σw)² more uncertain than this
_COLLISIONS_BELOW = 20.0  # Mpc/h; fibre collisions bias results that reach smaller separations
_SMALLEST_CUT = 0.002  # degrees; BOSS's fibres collide within 0.017
_FILTER_LEAKAGE = 0.005  # smoothing spreads less than this share of the pairs past the footprint
_MOST_NEAR_OBSERVER = 0.002  # share of the pairs; 0.04 can triple the variance of P_4's first bin
_MOST_ADDED_VARIANCE = 0.1  # warn if a mesh adds more than this share of the shot-noise variance


def check_countable(role: str, catalog: Catalog, box: Box | None, is_sample: bool = False) -> None:
    """Raises `InputError` if the catalogue cannot give useful pair counts.

    `role` is one of those in `PairCounts.catalogs`. It also warns of points that do not fit the
    box, of weights that nearly cancel, and of data that are repeated to within rounding. A
    random sample cannot show the last.
    """
    if len(catalog) < 2:
        raise InputError(f"{catalog.name} holds a single object, and so no pairs")
    for kind in ("bitweights", "values") if not role.startswith("data") else ():
        if getattr(catalog, kind) is not None:
            raise InputError(
                f"{catalog.name} has {kind}, which are for the data and not for {role}"
            )
    _check_weights(catalog)
    if box is not None:
        check_box(catalog, box)
    if role.startswith("data") and not is_sample:
        check_twins([catalog], [catalog.name], box)


def _check_weights(catalog: Catalog) -> None:
    """Refuses weights that cancel, and warns if their sum is little above its own noise."""
    w, name = catalog.weights, catalog.name
    low, high = w.min(), w.max()
    if (largest := max(high, -low)) < 1e-100:  # the squares would round to zero
        w = w / largest
    if (total := abs(w.sum())) ** 2 <= (squares := np.einsum("i,i", w, w)):
        raise InputError(
            f"{name}: its weights cancel, so that (Σw)² ≤ Σw² and pair counts cannot "
            f"be normalised. Check the signs of the weights. {_GIVE_VALUES}"
        )
    if low > 0 or high < 0 or total > np.abs(w).sum() / 2:
        return
    # Neighbours may have like weights, as they have like velocities. So the sums of 64 blocks of
    # space can show more noise than the single weights do.
    blocks = 4 * (catalog.positions - catalog.positions.min(axis=0)) / (catalog.extent + 1e-300)
    sums = np.bincount(blocks.astype(np.intp).clip(max=3) @ [16, 4, 1], w - w.mean())
    if (error := 2 * np.sqrt(max(squares, sums @ sums)) / total) > _MOST_NORM_ERROR:
        warn(
            f"{name}: its weights nearly cancel, and their sum is only {2 / error:.2g} times its "
            "own noise. The result is divided by the square of that sum, so its amplitude is "
            f"arbitrary. Weights must give a density. {_GIVE_VALUES}"
        )


def check_rsd_axis(catalog: Catalog, los: str) -> None:
    """Warns if the points were shifted into redshift space along another line of sight."""
    if catalog.rsd_axis not in (None, los):
        warn(
            f"{catalog.name} was shifted into redshift space along {catalog.rsd_axis}, but the "
            f"line of sight is {los}, so the result has the wrong anisotropy: in a box, give "
            "read_catalog the line of sight as its axis"
        )


def check_counts(counts: PairCounts, anisotropic: bool, k: float = np.inf) -> None:
    """Runs all the checks of finished counts.

    `anisotropic` says whether ℓ > 0 is wanted, and `k` is the largest wavenumber that is needed
    from counts with far pairs.
    """
    check_randoms_match(counts)
    if counts.far and (k_max := counts.far.join.k_max) and k > k_max * (1 + 1e-9):
        warn(
            f"these counts were made for a spectrum up to k = {k_max:g}, and this result needs "
            "smaller scales or the near pairs alone. It is then noisier, and may be off by 0.4% "
            "of P_0: measure it from the catalogues"
        )
    check_mesh(counts)
    if anisotropic:
        check_observer(counts)


def check_collisions(counts: Terms[Any], smallest: float) -> None:
    """Warns if the data have lost close pairs, no remedy is chosen, and small scales are asked for.

    `smallest` is the smallest separation that matters to the request, in Mpc/h. It also warns
    of a θ cut that seems to be in another unit than degrees.
    """
    removed = counts.tables.get("RR" + CHANGE)
    is_large = removed and -removed.fraction > counts.tables["RR"].fraction / 2
    if counts.theta_cut and (is_large or counts.theta_cut < _SMALLEST_CUT):
        effect = "removes most of the pairs" if is_large else "is far smaller than a fibre's reach"
        warn(f"theta_cut = {counts.theta_cut:g} {effect}: is it in degrees?")
    if smallest < _COLLISIONS_BELOW and not (counts.theta_cut or counts.upweighted):
        for catalog in (x for x in counts.catalogs.values() if x.unused_bits):
            warn(
                f"{catalog.name} has BITWEIGHTS, so fibre collisions have removed close pairs. "
                f"That biases the small scales of this result: {_collision_remedy(counts)}"
            )


def _collision_remedy(counts: Any) -> str:
    """Returns advice on fibre collisions that the statistic of these counts can follow."""
    if getattr(counts, "triples", None):
        return "the bispectrum has no remedy for that, so trust only its lowest k"
    flags = "--bitweights BITWEIGHTS" + " or --theta-cut 0.05" * (not counts.layout.box)
    keys = "`bitweights`" + " or `theta_cut`" * (not counts.layout.box)
    return f"use {flags} (in a config or a call, {keys})"


def check_randoms_match(counts: Terms[Any]) -> None:
    """Checks that the randoms belong to the data.

    If they do, the normalised DR and RR have nearly the same sum. A difference of more than 10%,
    beyond the noise, gives a warning. No overlap at all raises `InputError`, and so do randoms that
    are identical to the data. Shifted randoms are checked in the same way.
    """
    _check_reconstructed(counts.catalogs)
    for kind in (x for x in ("randoms", "shifted") if x in counts.catalogs):
        for tracer in ("", "2") if counts.is_cross else ("",):
            data, randoms = (counts.catalogs[role + tracer] for role in ("data", kind))
            if data.fingerprint == randoms.fingerprint:
                raise InputError(f"the randoms, {randoms.name}, are the data themselves")
            if randoms.size < data.size / 2:
                warn(
                    f"{randoms.name} has far fewer points than {data.name} ({randoms.size:,} "
                    f"against {data.size:,}): are they swapped?"
                )
    letter = "S" if counts.is_shifted else "R"
    if letter * 2 in counts.tables and not counts.has_values:
        _check_overlap(counts, letter)
    record = counts.randoms if isinstance(counts, PairCounts) else None
    if record and record.close.coincident > 0.05 * (randoms := counts.catalogs["randoms"]).size:
        warn(
            f"{randoms.name} repeats many of its positions, so the fit of Φ may follow noise: "
            "remove the repeated rows"
        )


def _check_reconstructed(catalogs: Mapping[str, CatalogSummary]) -> None:
    """Warns if displaced and original catalogues are mixed up. Only our own are known as such."""
    for role, catalog in ((x, y) for x, y in catalogs.items() if y.reconstructed):
        tracer = "2" * role.endswith("2")
        if role.startswith("randoms"):
            fault = "is given as the randoms: those must be the original ones"
        elif role.startswith("data") and "shifted" + tracer not in catalogs:
            fault = "has no shifted randoms: give them with --shifted (`shifted`)"
        elif not (data := catalogs["data" + tracer]).reconstructed:
            fault = f"{data.name} is not: give the displaced data"
        else:
            continue
        warn(f"{catalog.name} is reconstructed, but {fault}")


def _check_overlap(counts: Terms[Any], letter: str) -> None:
    """Compares DR with RR, or DS with SS, as the `letter` says."""
    rr, mesh = counts.whole(letter * 2), counts.mesh if isinstance(counts, PairCounts) else None
    removed = counts.tables.get(letter * 2 + CHANGE)
    kept = rr.fraction + (removed.fraction if removed else 0)
    pairs = rr.pairs - (removed.pairs if removed else 0)
    for term, data_role in ((f"D{letter}", "data"), (f"{letter}D", "data2")):
        if data_role not in counts.catalogs or pairs <= 0 or kept <= 0:
            continue
        data, table = counts.catalogs[data_role], counts.whole(term)
        if mesh:
            ratio = table.fraction / mesh.baselines[term].fraction
            apart, noise = abs(ratio) < _FILTER_LEAKAGE, np.sqrt(1 / data.size + 2 / pairs)
        else:
            ratio, apart = table.fraction / kept, not table.pairs
            noise = np.sqrt(1 / data.size + 2 / pairs + 1 / max(table.pairs, 1))
        if apart and pairs > 100:
            raise InputError(f"no random lies near any point of {data.name}: the footprints differ")
        if abs(ratio - 1) > 0.1 + 3 * noise and not counts.upweighted:  # A(θ) may change the ratio
            warn(
                f"{term} / {letter * 2} is {ratio:.2f}, and should be near 1: the randoms do not "
                f"follow the footprint, n(z) or weights of {data.name}"
            )


def check_mesh(counts: PairCounts) -> None:
    """Warns if the footprint has so much fine structure that counting DR would be less noisy."""
    if (mesh := counts.mesh) is None or (counts.far and counts.far.join.k_max):
        return
    lowest = max(mesh.k_pass, 3 / counts.layout.radius)  # the window mixes together all lower k
    k = lowest * np.linspace(1, 4, 64)
    missed = mesh.missed_power(k, ratios := counts.galaxies_per_random)
    if missed.max() > 2 and (added := 2 * missed.max() * np.mean(ratios)) > _MOST_ADDED_VARIANCE:
        warn(
            f"the footprint has structure finer than the mesh's cells of {mesh.cell:g} Mpc/h. That "
            f"causes no bias, but adds up to {added:.0%} to the variance near k = "
            f"{k[missed.argmax()]:.2g}: leave out --mesh-cell (`mesh_cell`), or set a smaller one"
            + ", or use no mesh"
            * (not counts.far)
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
