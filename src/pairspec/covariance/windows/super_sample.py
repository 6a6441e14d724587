"""The super-sample and local-average terms (Wadekar & Scoccimarro 2020).

A wave that is longer than the survey raises all of its small-scale power together. It also changes
the number of galaxies, by which the estimator is normalised. Both effects are linear in two numbers
for each window: its mean of the linear δ, and of δ times L_2 of the wave's angle to the line of
sight.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pairspec.base import Floats
from pairspec.covariance.windows.clustering import Clustering, K
from pairspec.covariance.windows.functions import WindowPairs
from pairspec.covariance.windows.rays import SHARES
from pairspec.quadrature import angular_rule, even_legendre, legendre_projector, radial_rule
from pairspec.transforms import power_to_xi

_LINEAR_K = np.linspace(0.02, 0.08, 25)  # in h/Mpc; b and β are found here
_LEAST_BIAS, _MOST_BETA = 0.2, 1.5
_SQUEEZED = 1e-3  # the long wave's k over that of the short one
_ANGLES = 12


class Bias(NamedTuple):
    """The linear bias b of a tracer, and the growth rate f."""

    b: float
    f: float

    @classmethod
    def of(cls, clustering: Clustering, linear: Clustering) -> "Bias":
        """Compares a spectrum with Kaiser's formula on large scales."""
        ratios = clustering.at(_LINEAR_K) / linear.at(_LINEAR_K)
        monopole, quadrupole, *_ = *np.average(ratios, 1, _LINEAR_K**2), 0.0
        beta = np.linspace(0, _MOST_BETA, 100)
        first, second = 1 + 2 * beta / 3 + beta**2 / 5, 4 * beta / 3 + 4 * beta**2 / 7
        monopole = max(monopole, _LEAST_BIAS**2)
        best = int(np.argmin(np.abs(second / first - quadrupole / monopole)))
        return cls(b := float(np.sqrt(monopole / first[best])), b * beta[best])

    @property
    def of_counts(self) -> Floats:
        """How the number of galaxies responds to the two means of δ."""
        return np.array([self.b + self.f / 3, 2 * self.f / 3])

    def second_order(self, q: Floats, k: Floats) -> Floats:
        """Returns Z_2(q, k) / Z_1(k) of Scoccimarro et al. (1999), for vectors [axis, ...].

        The second-order biases follow from b, as for haloes (Lazeyras et al. 2016).
        """
        b, f = self
        (q2, k2, total2), dot = (np.sum(x**2, axis=0) for x in (q, k, q + k)), np.sum(q * k, axis=0)
        shift, cosine2, along = dot / 2 * (1 / q2 + 1 / k2), dot**2 / (q2 * k2), q[2] + k[2]
        of_q, of_k = b + f * q[2] ** 2 / q2, b + f * k[2] ** 2 / k2
        kernel = b * (5 / 7 + shift + 2 / 7 * cosine2)
        kernel += f * along**2 / total2 * (3 / 7 + shift + 4 / 7 * cosine2)
        kernel += f * along / 2 * (q[2] / q2 * of_k + k[2] / k2 * of_q)
        kernel += np.polyval([0.008, 0.929, -2.143, 0.412], b) / 2
        return np.asarray((kernel - 2 / 7 * (b - 1) * (cosine2 - 1 / 3)) / of_k)


def responses(clustering: Clustering, biases: Sequence[Bias]) -> list[Clustering]:
    """Returns the change of a spectrum for a unit value of each of the two means of δ.

    That is the squeezed limit of the tree-level bispectrum, with this spectrum in place of
    Kaiser's. `biases` are those of its two tracers.
    """
    (mu, _), (mu_q, weights_q) = angular_rule(_ANGLES), np.polynomial.legendre.leggauss(3)
    cosine, cosine_q, turn = np.ix_(mu, mu_q, np.pi * (np.arange(3) + 0.5) / 3)
    sine, sine_q = np.sqrt(1 - cosine**2), np.sqrt(1 - cosine_q**2)
    vectors = sine, 0, cosine, sine_q * np.cos(turn), sine_q * np.sin(turn), cosine_q
    k, q = np.split(np.array(np.broadcast_arrays(*vectors)), 2)
    q, change = _SQUEEZED * q, np.zeros((*k.shape[1:], len(K)))
    for bias, short in zip(biases, (k - q / 2, -k - q / 2), strict=True):
        length = np.linalg.norm(short, axis=0)
        legendre = even_legendre((short[2] / length).ravel(), len(clustering.multipoles))
        power = np.sum(clustering.at(np.outer(length, K)) * legendre[..., None], axis=0)
        change += 2 * bias.second_order(q, short)[..., None] * power.reshape(change.shape)
    of_wave = even_legendre(mu_q, 2) * weights_q / 2 * [[1], [5]]
    of_bins = legendre_projector(_ANGLES, len(clustering.multipoles) + 1)
    return list(map(Clustering, np.einsum("mqtk,wq,ml->wlk", change, of_wave, of_bins) / 3))


def long_waves(pairs: WindowPairs, linear: Clustering, windows: Sequence[str]) -> Floats:
    """Returns the covariance of the two means of δ in each of the `windows`, in that order."""
    r, volumes = (x.ravel() for x in radial_rule(pairs.s, 4))
    power = linear.multipoles[0] * np.exp(-(K**2))  # this removes only the cusp of ξ
    xi = np.array([power_to_xi(K, power, r.clip(2 / K[-1]), ell) for ell in (0, 2, 4)]) * volumes

    def between(start: str, end: str) -> Floats:
        x, _, y = pairs.cosines(start)
        c = x * y + np.sqrt((1 - x**2) * (1 - y**2).clip(0))  # the cosine between the two sights
        # These are the multipoles about s of 1, L_2(q̂·x̂), L_2(q̂·ŷ) and their product.
        second = (9 * x * y * c - 3 * (x**2 + y**2 + c**2) + 2) / 7
        fourth = 9 / 140 * (35 * (x * y) ** 2 - 5 * (x**2 + y**2) - 20 * x * y * c + 2 * c**2 + 1)
        terms = [1 + 0 * c, 1.5 * x**2 - 0.5, 1.5 * y**2 - 0.5, (3 * c**2 - 1) / 10, second, fourth]
        means = np.sum(np.array(terms) * pairs.between(start, end) * SHARES, axis=(2, 3))
        one, at_start, at_end, *both = np.sum(pairs.at(r, means.T).T * xi[[0, 1, 1, 0, 1, 2]], 1)
        return np.array([[one, at_end], [at_start, sum(both)]])

    found: Mapping[tuple[str, str], Floats] = {
        x: between(*x) for x in itertools.product(windows, windows)
    }
    matrix = np.block([[found[x, y] for y in windows] for x in windows])
    # The windows are much alike, so the noise of the rays may leave a tiny negative eigenvalue.
    values, vectors = np.linalg.eigh(matrix + matrix.T)
    return np.asarray(vectors * values.clip(min=0) / 2 @ vectors.T)
