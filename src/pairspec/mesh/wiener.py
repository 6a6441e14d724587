"""The Wiener filter, which removes most of the shot noise from the smoothed randoms.

A footprint has its power in few directions: across the line of sight for holes, and along it for
n(z). Shot noise has power in all directions. At each wavenumber, the even multipoles of the
randoms,

    u_ℓ(k) = √(2ℓ + 1) Σ_randoms w L_ℓ(k̂·x̂) exp(−i k·x),

have the covariance matrix S + 1, in units of the shot noise. S is the power of the footprint, and
has only a few large eigenvalues. The best estimate of the footprint's own u_ℓ is then u times the
Wiener filter, which is the matrix S (S + 1)⁻¹.
"""

import numpy as np

from pairspec.base import Floats
from pairspec.counting import MeshRecord
from pairspec.mesh.assignment import CUBIC_SPLINE
from pairspec.mesh.modes import Amplitudes, Modes
from pairspec.quadrature import degeneracy

_NODES = 33  # S and the filter are stored at this many evenly spaced k, from 0 to k_stop
_WIDTH = 0.15  # S is averaged over a Gaussian of this width in ln k

# The filter is measured from the randoms that it filters, so with few modes it would follow their
# noise. It therefore tends to 1 below this number of independent modes. The remaining bias is at
# most about 0.1 σ divided by the number of randoms per galaxy.
FEWEST_MODES = 1000


def measured_wiener(
    multipoles: Amplitudes, shot_noise: float, volume: float, modes: Modes
) -> tuple[Floats, Floats]:
    """Measures S and the Wiener filter, and returns each as [wavenumber, order, order].

    Args:
        multipoles: The randoms' A_ℓ for each even ℓ, from `Field.multipoles`.
        shot_noise: Σw² / (Σw)² of the randoms.
        volume: The volume of the survey, in (Mpc/h)³, which sets the number of independent modes.
        modes: The modes at which the multipoles are given.
    """
    orders = len(multipoles)
    products = np.empty((len(modes.k), orders, orders))
    for i, field in enumerate(multipoles):
        # With ℓ = 0 throughout, the products get no factor i^ℓ.
        row = modes.spectra(multipoles[i:], field, [0] * (orders - i), 0, raw=True)
        products[:, i, i:] = products[:, i:, i] = row.T
    products *= np.sqrt(np.outer(degeneracy(orders), degeneracy(orders)))
    noise = shot_noise * modes.raw_shot_noise(CUBIC_SPLINE)

    k = modes.lattice.k_stop * np.linspace(0, 1, _NODES).clip(min=1e-6)
    shares = np.exp(-0.5 * (np.log(modes.k[1:] / k[:, None]) / _WIDTH) ** 2)  # k = 0 is left out
    totals = (shares @ noise[1:]).clip(min=1e-200)[:, None, None]
    values, vectors = np.linalg.eigh(np.tensordot(shares, products[1:], 1) / totals)
    power = np.maximum(values - 1, 0)
    independent = volume * k**3 * _WIDTH / np.pi**1.5
    weights = 1 - 1 / (power + 1 + FEWEST_MODES / independent[:, None])
    signal, wiener = (np.einsum("kia,ka,kja->kij", vectors, x, vectors) for x in (power, weights))
    return signal, wiener


def filtered(spectra: Floats, k: Floats, record: MeshRecord, which: int) -> Floats:
    """Applies the Wiener filter of the set of randoms number `which` to spectra [degree, k].

    The odd degrees are not changed.
    """
    wiener = record.at(k, record.wiener[which])
    orders = wiener.shape[-1]
    # The filter acts on u_ℓ, and a spectrum holds u_ℓ times i^ℓ / √(2ℓ + 1).
    scales = ((-1) ** np.arange(orders) * np.sqrt(degeneracy(orders)))[:, None]
    even = np.einsum("kij,jk->ik", wiener, scales * spectra[:orders]) / scales
    return np.vstack([even, spectra[orders:]])
