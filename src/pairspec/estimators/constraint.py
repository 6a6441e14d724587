"""The integral constraint of a survey's spectrum, and the bins that it dominates.

The mean density of each region is taken from its own data. That lowers ξ by a constant, which is
the mean of ξ over all pairs of the region (Beutler et al. 2014). Φ cannot undo that, and amplifies
it. So the bins on the scale of the survey show its footprint more than its galaxies. In a thin
footprint Φ ends at a small separation, and then bins at much higher k do so too.
"""

import numpy as np

from pairspec.base import Floats, warn
from pairspec.counting import FarPairs
from pairspec.estimators.far_correction import MU, FarCorrection, projected
from pairspec.estimators.layers import Layer
from pairspec.quadrature import legendres

_MOST_BIAS = 0.1  # a share of P_0
# A typical P_0 is a sum of terms a / (1 + (k / k_a)²), whose ξ has a closed form. Up to k = 1 it
# has about the shape of the non-linear ΛCDM spectrum. Each row is a, k_a and P_2 / P_0.
_TYPICAL = np.array([[-1, 0.004, 0.5], [1, 0.055, 0.5], [0.012, 1.2, 0]])


def typical_power(k: Floats) -> Floats:
    """Returns the shape of a typical P_0. Its peak is about 1."""
    return np.asarray(1 / (1 + np.divide.outer(k, _TYPICAL[:, 1]) ** 2) @ _TYPICAL[:, 0])


def constraint_of(last: Layer, ells: tuple[int, ...], far: FarPairs, r0: float) -> Floats:
    """Returns what the constraint takes from each [ℓ, bin], if the integral of F ξ is 1.

    `last` is the layer of the coarse band.
    """
    randoms = far.random_multipoles()[:, far.join.ells]
    shares = randoms[:, 0, 0] / randoms[:, 0, 0].sum()  # of the pairs at small r, where ξ is large
    constants = shares / (randoms[:, 0] @ far.volumes)
    return last.from_mesh(ells, far, np.tensordot(constants, randoms, 1), r0)


def check_constraint(last: Layer, ells: tuple[int, ...], far: FarPairs, r0: float) -> None:
    """Warns of the bins that differ much from the true spectrum.

    The constraint is judged for a flat spectrum P, for which the integral of F ξ is F(0) P. A ΛCDM
    spectrum has nearly the same bias, because it is flat near its peak. With Φ, the bins are also
    judged for a typical spectrum, whose ξ may reach further than Φ does.
    """
    corrected, lost = last.correction, constraint_of(last, ells, far, r0)
    assert isinstance(corrected, FarCorrection)
    biases = np.abs(lost).max(axis=0) * corrected.at_zero
    if corrected.radius:
        biases = np.maximum(biases, _typical_biases(last, ells, far, corrected, lost))
    if (is_biased := biases > _MOST_BIAS).any():
        warn(
            f"the footprint dominates the bins below k = {last.bins[is_biased].max():.3g}: they "
            f"differ from the true spectrum by up to about {biases.max():.0%} of P_0. Compare them "
            "only with a model that has passed through the window matrix"
        )


def _typical_biases(
    last: Layer, ells: tuple[int, ...], far: FarPairs, corrected: FarCorrection, lost: Floats
) -> Floats:
    """Returns each bin's largest error over P_0, for a typical spectrum in redshift space.

    `lost` is the result of `constraint_of`.
    """
    join, r = far.join, far.r
    (a, k, quadrupoles), x = _TYPICAL.T, np.outer(r, _TYPICAL[:, 1])
    power = typical_power(last.bins.mean(axis=1))
    # Each term has ξ_0 ∝ exp(−x) / x. Its ξ_2 is that, minus its mean within r.
    own, within = np.exp(-x) / x, 3 * (1 - (1 + x) * np.exp(-x)) / x**3
    xi = np.array([own, quadrupoles * (own - within)]) @ (a * k**3 / (4 * np.pi)) * far.volumes

    # How much ξ_0 and ξ_2 add to each measured multipole, from the far pairs and from the near.
    density, near = corrected.coupling(r, (0, 2)), r[r < join.near_radius]
    mixed = corrected.inverse(r) @ density
    ratio = corrected.fitted.pair_density(near, MU) / corrected.applied.pair_density(near, MU)
    counted = projected(ratio, legendres(MU, (0, 2)), join.ells)
    mixed[: len(near)] += join.near_window(near)[:, None, None] * (counted - mixed[: len(near)])

    wrong = np.einsum("rab,br->ar", mixed - np.eye(len(join.ells), 2), xi)[join.rows(ells)]
    errors = last._replace(k_range=(0, np.pi / join.step)).transform(ells, r, wrong)
    return np.asarray(np.abs(errors - lost * np.sum(density[:, 0].T * xi)).max(axis=0) / power)
