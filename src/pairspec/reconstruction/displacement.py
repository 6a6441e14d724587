"""Finds the Zel'dovich displacement Ψ from the smoothed density of galaxies in redshift space.

With δ_s for their overdensity over the bias, the matter's overdensity δ solves

    δ + β x̂_i x̂_j ∂_i ∂_j ∇⁻² δ = δ_s,    and then    Ψ = −∇ ∇⁻² δ,

where x̂ is the line of sight (Burden et al. 2015). A box has one line of sight, and so each of its
modes is solved directly. A survey needs a few iterations.
"""

import itertools
import math

import numpy as np

from pairspec.base import warn
from pairspec.catalog import Catalog
from pairspec.counting import Engine
from pairspec.mesh.grid import Values
from pairspec.mesh.modes import Amplitudes
from pairspec.reconstruction.options import Settings
from pairspec.reconstruction.periodic_mesh import PeriodicMesh

EMPTY = 0.01  # δ_s is 0 where the smoothed randoms are below this share of their usual density
_TOLERANCE = 2e-3  # the iterations leave at most this relative error in any mode
_MOST_EMPTY = 0.02  # warn if this share of the galaxies' weight lies where δ_s is set to 0
_FEWEST_RANDOMS = 10  # within the Gaussian; with fewer, the ratio of D and R is mostly noise
_TASK = "reconstruction"


def displacement_in_box(mesh: PeriodicMesh, data: Catalog, settings: Settings, axis: int) -> Values:
    """Returns Ψ on the mesh, for the line of sight along this axis."""
    modes, inverse = mesh.painted(data, settings.smoothing), _inverse_squares(mesh)
    modes *= inverse / (settings.bias + settings.growth_rate * mesh.k[axis] ** 2 * inverse)
    return mesh.gradient(modes)


def displacement_in_survey(
    mesh: PeriodicMesh, data: Catalog, randoms: Catalog, settings: Settings, engine: Engine
) -> Values:
    """Returns Ψ on the mesh. The observer is at the origin."""
    beta = settings.growth_rate / settings.bias
    observed = _overdensity(mesh, data, randoms, settings.smoothing, engine)
    observed /= settings.bias
    # The left side multiplies a wave by 1 to 1 + β. We step as if it were the middle of that range.
    # Each step then multiplies the error by β / (2 + β) or less, and so converges for any β.
    rate = 1 / (1 + beta / 2)
    steps = math.ceil(math.log(_TOLERANCE, beta / (2 + beta))) - 1 if beta else 0
    delta, inverse = rate * observed, _inverse_squares(mesh)
    for step in range(steps):
        engine.report(_TASK, (step + 2) / (steps + 3))
        residual = _along_sight(mesh, mesh.forward(delta) * inverse)
        residual *= -beta
        residual += observed
        residual -= delta
        delta += rate * residual
    modes = mesh.forward(delta) * inverse
    del observed, delta, inverse  # the three components of Ψ need the memory
    engine.report(_TASK, 1.0)
    return mesh.gradient(modes)


def _overdensity(
    mesh: PeriodicMesh, data: Catalog, randoms: Catalog, smoothing: float, engine: Engine
) -> Values:
    """Returns D / αR − 1 of the smoothed catalogues, or 0 where there are nearly no randoms."""
    engine.report(_TASK, 0.0)
    found, expected = (mesh.backward(mesh.painted(x, smoothing)) for x in (data, randoms))
    # The usual density is the mean over the randoms, and the mean over the mesh is 1.
    usual = float(np.mean(np.square(expected), dtype=np.float64))
    is_filled = expected > EMPTY * usual
    if (lost := 1 - found.sum(where=is_filled, dtype=np.float64) / found.size) > _MOST_EMPTY:
        warn(
            f"{lost:.0%} of {data.name} lies where {randoms.name} has under {EMPTY:.0%} of its "
            "usual density, and so is hardly reconstructed. Use FKP weights or a narrower range of "
            "redshifts, and check that the randoms belong to the data"
        )
    within = usual * len(randoms) / mesh.lattice.volume * (4 * math.pi * smoothing**2) ** 1.5
    if within < _FEWEST_RANDOMS:
        warn(
            f"a smoothing of {smoothing:g} Mpc/h holds only about {within:.1g} points of "
            f"{randoms.name}, so the displacements are noisy: use more randoms, or smooth more"
        )
    found -= expected
    return np.asarray(np.divide(found, expected, out=np.zeros_like(found), where=is_filled))


def _inverse_squares(mesh: PeriodicMesh) -> Values:
    """Returns 1 / k² for each mode, and 0 for the mean."""
    x, y, z = mesh.k
    squares = x**2 + (y**2 + z**2)
    squares[0, 0, 0] = np.inf
    return np.reciprocal(squares, out=squares)


def _along_sight(mesh: PeriodicMesh, modes: Amplitudes) -> Values:
    """Returns x̂_i x̂_j ∂_i ∂_j ∇⁻² δ, from the modes of δ / k²."""
    x, total = mesh.places, np.zeros(mesh.lattice.sides, np.float32)
    for i, j in itertools.combinations_with_replacement(range(3), 2):
        k = mesh.k if i == j else mesh.slopes
        term = mesh.backward(modes * (k[i] * k[j]))
        term *= (1 + (i != j)) * x[i] * x[j]
        total += term
    total /= x[0] ** 2 + (x[1] ** 2 + x[2] ** 2 + 1e-6)  # a mesh cell may be at the observer
    return total
