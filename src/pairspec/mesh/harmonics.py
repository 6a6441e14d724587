"""Real spherical harmonics, which split L_ℓ(a·b) into products of functions of a and of b."""

import math
from collections.abc import Collection, Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Harmonic: TypeAlias = tuple[int, NDArray[np.float32]]  # ℓ, and Y_ℓm at each point


def harmonics(directions: NDArray[np.float32], degrees: Collection[int]) -> Iterator[Harmonic]:
    """Yields (ℓ, Y_ℓm) for each degree ℓ in `degrees`, and each of its 2ℓ + 1 values of m.

    `directions` are unit vectors with shape (3, points), and each Y_ℓm has one value for each
    point. The harmonics have Schmidt's normalisation, so that L_ℓ(a·b) = Σ_m Y_ℓm(a) Y_ℓm(b).
    """
    x, y, z = directions
    waves: list[Any] = [np.ones_like(x)]  # the real and imaginary parts of (x + iy)^m
    for m in range(max(degrees) + 1):
        before: Any = 0.0
        polynomial: Any = math.sqrt((2 if m else 1) * math.comb(2 * m, m) / 4**m)
        for ell in range(m, max(degrees) + 1):
            if ell in degrees:
                yield from ((ell, polynomial * wave) for wave in waves)
            rising = (2 * ell + 1) * z * polynomial - math.sqrt(ell**2 - m**2) * before
            before, polynomial = polynomial, rising / math.sqrt((ell + 1) ** 2 - m**2)
        waves = [waves[0] * x - waves[1] * y, waves[0] * y + waves[1] * x] if m else [x, y]
