"""The window matrix of a spectrum whose far pairs come from meshes.

The near pairs add to every bin. Each mesh adds to the bins below its k, with the weight in r that
the near pairs and the finer meshes leave to it.
"""

import numpy as np

from pairspec.base import Floats, warn
from pairspec.bins import MAX_ELL
from pairspec.counting import FarPairs
from pairspec.counting.far_pairs import PHASE
from pairspec.estimators import JoinedEstimator, PowerSpectrum, fit_correction
from pairspec.estimators.far_correction import FarCorrection
from pairspec.estimators.joined import BoxBins, Part, far_pairs_of
from pairspec.mesh.box import lattice_of_box, modes_in_shells
from pairspec.mesh.lattice import Spectrum
from pairspec.quadrature import degeneracy, even_legendre, onto_grid
from pairspec.theory.window_matrix import (
    LARGEST_STEP,
    MARGIN,
    WindowMatrix,
    coupling_of,
    response,
    separations,
    theory_wavenumbers,
)

_THEORY_ELLS = tuple(range(0, MAX_ELL + 1, 2))
_CONSTRAINED = 20.0  # the integral constraint matters up to this k times the survey's diameter
_XI_REACH = 1000.0  # Mpc/h; ξ is negligible beyond this separation, and so may be aliased


def joined_window(result: PowerSpectrum) -> WindowMatrix:
    """Returns the matrix that turns a model into the mean of this result's estimator."""
    far, box = far_pairs_of(result.counts), result.counts.layout.box
    radius = far.join.near_radius
    if box:  # its lowest mode needs a few nodes below it, and W has no cusp that spreads in k
        step, margin = 2 * np.pi / max(box) / 4, 2 * PHASE / radius if radius else 0
    else:
        step, margin = 2 * np.pi / (far.bands[-1].radius + _XI_REACH), MARGIN / radius
    step = min(step, LARGEST_STEP)
    last = max(result.bins.max() + margin, far.join.k_mesh * bool(radius)) + 6 * step
    k = theory_wavenumbers(step, last, result.vector.size, len(_THEORY_ELLS), radius)
    matrix = (_of_box if box else _of_survey)(result, far, k).reshape(result.vector.size, -1)
    return WindowMatrix(result.bins, result.ells, result.r0, k, _THEORY_ELLS, matrix)


def _of_box(result: PowerSpectrum, far: FarPairs, k: Floats) -> Floats:
    """Returns the matrix as [ℓ, bin, theory's ℓ, k]. Low bins are means over the box's modes."""
    layout, stored, join = result.counts.layout, far.modes, far.join
    assert layout.box
    assert stored
    orders, rows = len(_THEORY_ELLS), [ell // 2 for ell in result.ells]
    sums = np.zeros((len(rows), orders, len(stored.modes)))
    spectrum = Spectrum(lattice_of_box(layout.box, join.k_mesh))
    for _, shells, _, mu, copies, _ in modes_in_shells(spectrum, stored.edges, layout.los):
        values = even_legendre(mu, orders)
        for each, ours in zip(sums, values[rows] * copies, strict=True):
            each += [np.bincount(shells, ours * theirs, len(stored.modes)) for theirs in values]
    sums *= degeneracy(orders)[rows, None, None]

    bins = BoxBins.of(result.bins, stored, join.k_mesh, layout.box)
    matrix = np.zeros((len(rows), len(result.bins), orders, len(k)))
    for index, (span, modes) in enumerate(zip(bins.shells, bins.modes, strict=True)):
        if len(filled := span.start + np.flatnonzero(stored.modes[span])):
            means = stored.k[filled] / stored.modes[filled]
            matrix[:, index] = onto_grid(means, sums[..., filled] / modes, k)
    if len(bins.near.rows):
        r, volumes = separations(join.near_radius, k[-1] + result.bins.max())
        weights = volumes * join.near_window(r)
        _add(matrix, bins.near, result.ells, r, weights, coupling_of(None, r), k)
    return matrix


def _of_survey(result: PowerSpectrum, far: FarPairs, k: Floats) -> Floats:
    """Returns the matrix as [ℓ, bin, theory's ℓ, k]."""
    bins, ells, applied, join = result.bins, result.ells, result.correction, far.join
    r0 = float(result.r0[0]) if np.isfinite(result.r0[0]) else None
    truncation = JoinedEstimator(bins, ells, "spline", r0, join.near_radius).truncation
    fitted = applied
    if applied.method == "none":
        fitted = fit_correction(result.counts, join.near_radius, "spline")
    corrected, orders = FarCorrection(far, applied, fitted), len(_THEORY_ELLS)
    matrix = np.zeros((len(ells), len(bins), orders, len(k)))

    r, volumes = separations(join.near_radius, k[-1] + bins.max())
    coupling = coupling_of(
        lambda r, mu: fitted.pair_density(r, mu) / applied.pair_density(r, mu), r
    )
    coupling[:, : join.orders] += corrected.inverse(r) @ corrected.wide_angle(r, orders)
    weights = volumes * join.near_window(r) * truncation(r)
    _add(matrix, Part.of(bins, 0, np.inf), ells, r, weights, coupling, k)

    before, length = join.near_window, join.near_radius
    for band in far.bands:
        needed = k[k < band.k + 2 * PHASE / length]
        r, volumes = separations(band.radius, needed[-1] + band.k)
        mixed = corrected.coupling(r, orders) + corrected.wide_angle(r, orders)
        weights = volumes * (band.window(r) - before(r)) * truncation(r)
        part = Part.of(bins, 0, band.k)
        _add(matrix, part, ells, r, weights, corrected.inverse(r) @ mixed, needed)
        before, length = band.window, band.radius - band.flat
    inverse = corrected.inverse(far.r) * truncation(far.r)[:, None, None]
    _constrain(matrix, result, far, inverse, _mean_xi(far, corrected, k))
    return matrix


def _mean_xi(far: FarPairs, corrected: FarCorrection, k: Floats) -> Floats:
    """Returns how the model adds to the integral of F ξ over all r, as [theory's ℓ, k]."""
    join, total = far.join, np.zeros((len(_THEORY_ELLS), len(k)))
    low = k[k < far.bands[-1].k_stop + 2 * PHASE / join.near_radius]
    for radius, needed, is_near in ((join.near_radius, k, True), (far.r[-1], low, False)):
        r, volumes = separations(radius, needed[-1])
        weights = volumes * (join.near_window(r) if is_near else 1 - join.near_window(r))
        monopole = corrected.coupling(r, len(_THEORY_ELLS))[:, :1]
        rows = response(weights[None, None], monopole, r, needed, _THEORY_ELLS)
        total[:, : len(needed)] += rows[0, 0]
    return total


def _constrain(
    matrix: Floats, result: PowerSpectrum, far: FarPairs, inverse: Floats, mean_xi: Floats
) -> None:
    """Subtracts the integral constraint from the matrix. `inverse` turns NN into ξ at `far.r`.

    The mean density of each region is taken from its own data. That lowers ξ by a constant, which
    is the mean of ξ over all pairs of the region (Beutler et al. 2014).
    """
    assert far.randoms is not None
    assert far.diameter is not None
    randoms_of = (x for role, x in result.counts.catalogs.items() if role.startswith("randoms"))
    lowest = _CONSTRAINED / far.diameter
    if len({x.fingerprint for x in randoms_of}) > 1 and result.bins.min() < lowest:
        warn(
            "the integral constraint of this window matrix assumes that both tracers have one "
            f"footprint. If they do not, leave out the bins below k = {lowest:.2g}"
        )
    part, randoms = (
        Part.of(result.bins, 0, far.bands[-1].k),
        far.randoms[:, : 2 * far.join.orders : 2],
    )
    shares = randoms[:, 0, 0] / randoms[:, 0, 0].sum()  # of the pairs at small r, where ξ is large
    constants = shares / (randoms[:, 0] @ far.volumes)
    xi = np.einsum("rab,ibr,i->ar", inverse, randoms, constants) * far.volumes
    lost = np.array([part.kernels(ell, far.r) @ xi[ell // 2] for ell in result.ells])
    matrix[:, part.rows] -= lost[:, :, None, None] * mean_xi


def _add(
    matrix: Floats,
    part: Part,
    ells: tuple[int, ...],
    r: Floats,
    weights: Floats,
    coupling: Floats,
    k: Floats,
) -> None:
    """Adds the pairs at `r`, with these `weights`, to a part of the bins and to the columns `k`."""
    kernels = np.array([part.kernels(ell, r) for ell in ells]) * weights
    rows = coupling[:, [ell // 2 for ell in ells]]
    matrix[:, part.rows, :, : len(k)] += response(kernels, rows, r, k, _THEORY_ELLS)
