"""Real spherical harmonics, and the basis of three-point statistics (Sugiyama et al. 2019).

A function of two directions a and b and of the line of sight n is the series Σ B_ℓ1ℓ2L S_ℓ1ℓ2L.
Each S is 1 if all three are parallel. S_ℓℓ0 is L_ℓ(a·b), S_ℓ0ℓ is L_ℓ(a·n), and S_0ℓℓ is L_ℓ(b·n).

The harmonics Y are those of cpp/field.hpp. Their polar axis is x, and L_ℓ(a·b) is Σ Y(a) Y(b).
"""

import math
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from numpy.polynomial import legendre

from pairspec import _core
from pairspec.base import Floats

Degrees: TypeAlias = tuple[int, int, int]  # ℓ1, ℓ2 and L


def degrees_of(multipole: int | str) -> Degrees:
    """Returns the degrees of a name such as "202". A number ℓ stands for the isotropic B_ℓ."""
    if not isinstance(multipole, str):
        return multipole, multipole, 0
    first, second, sight = map(int, multipole)
    return first, second, sight


def orders_of(ell: int) -> list[tuple[int, bool]]:
    """Lists the 2ℓ + 1 harmonics of a degree, each as its order m and whether it has a sine."""
    return [((index + 1) // 2, index > 0 and index % 2 == 0) for index in range(2 * ell + 1)]


def harmonics(ell: int, vectors: Any) -> Any:
    """Returns the harmonics of the directions of `vectors` [..., axis], as [harmonic, ...]."""
    sources = np.ones((math.prod(vectors.shape[:-1]), 4), np.float32)
    sources[:, 1:] = vectors.reshape(-1, 3)
    values = [_core.weigh(sources, (ell, *order, 0.0), 0) for order in orders_of(ell)]
    return np.reshape(values, (2 * ell + 1, *vectors.shape[:-1]))


def directions(mu: Any, azimuth: Any) -> Floats:
    """Returns unit vectors [..., axis] from their cosines to the polar axis, and their azimuths."""
    sine = np.sqrt((1 - np.square(mu)).clip(min=0))
    return np.stack(np.broadcast_arrays(mu, sine * np.cos(azimuth), sine * np.sin(azimuth)), -1)


def sphere_rule(degree: int) -> tuple[Floats, Floats]:
    """Returns directions and their shares, which give the mean of polynomials to this degree."""
    mu, weights = legendre.leggauss(degree // 2 + 1)
    azimuths = 2 * np.pi * np.arange(degree + 1) / (degree + 1)
    shares = np.repeat(weights / 2 / len(azimuths), len(azimuths))
    return directions(mu[:, None], azimuths).reshape(-1, 3), shares


@cache
def gaunt(degrees: Degrees) -> Floats:
    """Returns the mean of Y1 Y2 Y3 over the sphere, with one axis for the harmonics of each."""
    nodes, shares = sphere_rule(sum(degrees))
    means = np.einsum("n,in,jn,kn->ijk", shares, *(harmonics(ell, nodes) for ell in degrees))
    return np.where(np.abs(means) > 1e-6, means, 0)


def couplings(degrees: Degrees) -> Floats:
    """Returns the coefficients of Y1(a) Y2(b) Y3(n) in S, with one axis for each of the three."""
    return np.asarray(gaunt(degrees) / gaunt(degrees)[0, 0, 0])


def axial_couplings(degrees: Degrees) -> Floats:
    """Returns the coefficients of Y1(a) Y2(b) in S, if the line of sight is the polar axis.

    Only harmonics with the same index are then coupled, so there is one for each index.
    """
    return np.diagonal(couplings(degrees)[..., 0])


def is_coupled(first: int, second: int, sight: int) -> bool:
    """Says whether three degrees have an S: they form a triangle, and their sum is even."""
    return sight in range(abs(first - second), first + second + 1, 2)


def inverse_norm(degrees: Degrees) -> float:
    """Returns 1 over the mean of S². So a multipole is this number times the mean of S B."""
    return math.prod(2 * ell + 1 for ell in degrees) * float(gaunt(degrees)[0, 0, 0])


def basis(degrees: Degrees, first: Any, second: Any) -> Floats:
    """Returns S for two arrays of vectors [..., axis]. The line of sight is the polar axis."""
    factors = axial_couplings(degrees)
    each = zip(factors, harmonics(degrees[0], first), harmonics(degrees[1], second), strict=False)
    return np.asarray(sum(factor * a * b for factor, a, b in each), np.float64)
