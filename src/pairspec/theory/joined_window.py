"""The window matrix of a spectrum whose far pairs come from meshes."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from pairspec.base import Floats, warn
from pairspec.counting import FarPairs
from pairspec.counting.far_pairs import PHASE
from pairspec.estimators import PowerSpectrum, fit_correction
from pairspec.estimators.constraint import constraint_of
from pairspec.estimators.correction import SurveyCorrection
from pairspec.estimators.far_correction import MU, FarCorrection, projected, slopes
from pairspec.estimators.joined import modes_in_bins
from pairspec.estimators.joining import far_pairs_of
from pairspec.estimators.layers import Layer, layers_of
from pairspec.estimators.theta_cut import CUT_ELLS, ThetaCut
from pairspec.mesh.box import lattice_of_box, modes_in_shells
from pairspec.quadrature import legendres, onto_grid
from pairspec.theory.radial_constraint import with_radial_constraint
from pairspec.theory.window_matrix import (
    LARGEST_STEP,
    MARGIN,
    XI_REACH,
    Mixing,
    WindowMatrix,
    add_layer,
    check_entries,
    mixed_ells,
    theory_wavenumbers,
    zero_window,
)

_CONSTRAINED = 20.0  # the integral constraint matters up to this k times the survey's diameter


def joined_window(result: PowerSpectrum, ends: int = 0) -> WindowMatrix:
    """Returns the matrix that turns a model into the mean of this result's estimator.

    So many `ends` of a pair have the radial constraint.
    """
    far, box = far_pairs_of(result.counts), result.counts.layout.box
    radius = far.join.near_radius
    if box:  # the step leaves a few columns below the lowest mode
        step, margin = 2 * np.pi / max(box) / 4, 2 * PHASE / radius if radius else 0
    else:
        step, margin = 2 * np.pi / (far.bands[-1].radius + XI_REACH), MARGIN / radius
    step = min(step, LARGEST_STEP)
    last = max(result.bins.max() + margin, far.join.k_mesh * bool(radius)) + 6 * step
    cut, largest = ThetaCut.of(result.counts), max(result.ells)
    ells = CUT_ELLS if cut else mixed_ells((largest + largest % 2,))
    if result.counts.is_cross and any(ell % 2 for ell in result.ells):
        ells += tuple(range(1, largest + 4, 2))
    if cut:
        k, widths = cut.wavenumbers(step, last, radius)
        check_entries(max(result.vector.size * len(ells), k[-1] * radius) * len(k))
    else:
        k = theory_wavenumbers(step, last, result.vector.size, len(ells), radius)
        widths = np.full(len(k), step)
    window = zero_window(result.bins, result.ells, result.r0, k, ells)
    if box:
        _add_box(window, result, far)
        return window
    layers = _add_survey(window, result, far, cut, widths)
    if ends:  # a constraint at each distance holds for the whole region too
        return with_radial_constraint(window, result, layers, ends)
    lost, corrected = (
        constraint_of(layers[-1], result.ells, far, result.r0[0]),
        layers[-1].correction,
    )
    assert isinstance(corrected, FarCorrection)
    window.matrix[:] -= np.outer(lost, _integral_of_xi(far, corrected, window, widths))
    return window


def _add_box(window: WindowMatrix, result: PowerSpectrum, far: FarPairs) -> None:
    """Fills the matrix of a box. Its bins at low k are means over the box's own modes."""
    layout, stored, blocks = result.counts.layout, far.modes, window.blocks
    assert layout.box
    assert stored
    for layer in (layers := layers_of(result.bins, result.r0, far)):
        add_layer(window, layer, Mixing().coupling)
    modes, by_volume = modes_in_bins(result.bins, stored, layout.box, layers)
    blocks *= (by_volume / modes)[:, None, None]

    lattice, ours, theirs = (
        lattice_of_box(layout.box, far.join.k_mesh),
        result.ells,
        window.theory_ells,
    )
    sums = np.zeros((len(ours), len(theirs), len(stored.modes)))
    for _, shells, _, mu, copies, _ in modes_in_shells(lattice, stored.edges, layout.los):
        values = legendres(mu, theirs)
        for each, weights in zip(sums, legendres(mu, ours) * copies, strict=True):
            each += [np.bincount(shells, weights * x, len(stored.modes)) for x in values]
    # The real part of P gives the even multipoles, and its imaginary part the odd ones.
    sums *= ((2 * np.array(ours)[:, None] + 1) * (np.add.outer(ours, theirs) % 2 == 0))[..., None]
    for index, span in enumerate(stored.shells_in(result.bins)):
        if len(filled := span.start + np.flatnonzero(stored.modes[span])):
            means = stored.k[filled] / stored.modes[filled]
            blocks[:, index] += onto_grid(means, sums[..., filled] / modes[index], window.k)


def _add_survey(
    window: WindowMatrix, result: PowerSpectrum, far: FarPairs, cut: ThetaCut | None, widths: Floats
) -> list[Layer]:
    """Fills the matrix of a survey, with the wide-angle terms, and returns its layers.

    `widths` are the dk of its columns.
    """
    fitted = applied = result.correction
    if applied.method == "none":
        fitted = fit_correction(result.counts, far.join.near_radius, "spline", near=True)
    corrected = FarCorrection(far, applied, fitted)

    def coupling(layer: Layer, r: Floats, measured: Sequence[int], ells: Sequence[int]) -> Floats:
        """Returns the true F over the layer's own, as a matrix between multipoles."""
        kept = [ell for ell in ells if not cut or ell <= max(mixed_ells(far.join.ells)) + 2]
        if layer.correction is corrected:
            true = corrected.coupling(r, kept) + corrected.wide_angle(r, kept)
            ratio = corrected.inverse(r)[:, far.join.rows(measured)] @ true
        else:
            ratio = _near_coupling(corrected, applied, r, measured, kept)
        return np.asarray(ratio @ cut.coupling(r, kept, ells) if cut else ratio)

    joints = cut.radii(np.linspace(0, 1, 9)).clip(max=far.join.near_radius) if cut else ()
    for layer in (layers := layers_of(result.bins, result.r0, far, applied, corrected)):
        add_layer(window, layer, partial(coupling, layer), joints, widths)
    _check_footprints(result, far)
    return layers


def _near_coupling(
    true: FarCorrection,
    applied: SurveyCorrection,
    r: Floats,
    measured: Sequence[int],
    ells: Sequence[int],
) -> Floats:
    """Returns the coupling of the near pairs, which are divided by F at each μ."""
    f, odd_f = applied.pair_density(r, MU), true.odd_density(r, MU)
    parts = (
        (true.fitted.pair_density(r, MU) + odd_f, legendres(MU, ells)),
        (true.leaning(r), slopes(ells)),
    )
    coupling = np.sum([projected(factor / f, x, measured) for factor, x in parts], axis=0)
    if applied.method != "none":  # the estimator takes off F's odd part times the even ξ
        taken = np.sum([projected(factor * odd_f / f**2, x, measured) for factor, x in parts], 0)
        coupling -= taken * (np.array(measured)[:, None] % 2)
    return np.asarray(coupling)


def _check_footprints(result: PowerSpectrum, far: FarPairs) -> None:
    """Warns if two tracers may have different footprints, which the constraint does not follow."""
    assert far.diameter is not None
    lowest = _CONSTRAINED / far.diameter
    if result.counts.randoms and not result.counts.randoms.shared and result.bins.min() < lowest:
        warn(
            "the integral constraint of this window matrix assumes that both tracers have one "
            f"footprint. If they do not, leave out the bins below k = {lowest:.2g}"
        )


def _integral_of_xi(
    far: FarPairs, corrected: FarCorrection, window: WindowMatrix, widths: Floats
) -> Floats:
    """Returns the row of a matrix for the integral of F ξ over all r: its monopole at k = 0."""
    join, at_zero = far.join, np.array([[0, 1e-12]])
    row = zero_window(at_zero, (0,), np.full(1, np.inf), window.k, window.theory_ells)
    near = Layer(at_zero, (0, 1e-12), join.near_radius, join.near_window, None)
    k_stop = far.bands[-1].k_stop + 2 * PHASE / join.near_radius
    rest = near._replace(radius=far.r[-1], window=lambda r: 1 - join.near_window(r), k_stop=k_stop)
    for layer in (near, rest):
        add_layer(row, layer, lambda r, _, ells: corrected.coupling(r, ells)[:, :1], (), widths)
    return row.matrix
