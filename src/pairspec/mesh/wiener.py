"""The Wiener filter, which takes most of the shot noise out of the smoothed randoms.

A footprint's power lies in few directions: across the line of sight for holes, and along it for
n(z). Shot noise lies in all. So the randoms' even multipoles

    u_ℓ(k) = √(2ℓ + 1) Σ_randoms w L_ℓ(k̂·x̂) exp(−i k·x)

have the covariance S + 1 at each |k|, in units of the shot noise, and the matrix S has few large
eigenvalues. The best estimate of the footprint's own u_ℓ is then W u, with W = S (S + 1)⁻¹.
"""

import itertools

import numpy as np
from numpy.typing import NDArray

from pairspec.base import Floats
from pairspec.counting import MeshRecord
from pairspec.mesh.choice import STOP
from pairspec.mesh.grid import Grid
from pairspec.mesh.modes import Modes
from pairspec.quadrature import degeneracy

_NODES = 33  # the wavenumbers at which S and W are kept, evenly spaced from zero to k_stop
_WIDTH = 0.15  # of the Gaussian in ln k over which S is measured

# W is measured from the randoms that it filters, so it would follow their noise where the modes
# are few. It therefore goes to one below this number of independent modes. The bias that is left
# is at most about 0.1 σ over the number of randoms per galaxy.
FEWEST_MODES = 1000


def measured_wiener(
    multipoles: NDArray[np.complex64], shot_noise: float, volume: float, grid: Grid, modes: Modes
) -> tuple[Floats, Floats]:
    """S and W, each as [k, order, order], from the even T_ℓ of `terms.py` without g / V."""
    orders = len(multipoles)
    products = np.empty((len(modes.k), orders, orders))
    for i, j in itertools.combinations_with_replacement(range(orders), 2):
        products[:, i, j] = products[:, j, i] = modes.cross(multipoles[i], multipoles[j])
    products *= np.outer(_scales(orders), _scales(orders))
    noise = shot_noise * modes.sums(modes.point_power(grid))

    k = STOP * grid.nyquist * np.linspace(0, 1, _NODES).clip(min=1e-6)
    shares = np.exp(-0.5 * (np.log(modes.k[1:] / k[:, None]) / _WIDTH) ** 2)  # k = 0 is left out
    totals = (shares @ noise[1:]).clip(min=1e-200)[:, None, None]
    values, vectors = np.linalg.eigh(np.tensordot(shares, products[1:], 1) / totals)
    power = np.maximum(values - 1, 0)
    independent = volume * k**3 * _WIDTH / np.pi**1.5
    weights = 1 - 1 / (power + 1 + FEWEST_MODES / independent[:, None])
    signal, wiener = (np.einsum("kia,ka,kja->kij", vectors, x, vectors) for x in (power, weights))
    return signal, wiener


def filtered(spectra: Floats, k: Floats, record: MeshRecord, which: int) -> Floats:
    """Applies the W of one set of randoms to spectra, as [degree, k]. The odd degrees stay."""
    wiener = record.at(k, record.wiener[which])
    scales = _scales(orders := wiener.shape[-1])[:, None]
    even = np.einsum("kij,jk->ik", wiener, scales * spectra[:orders]) / scales
    return np.vstack([even, spectra[orders:]])


def _scales(orders: int) -> Floats:
    """u_ℓ over T_ℓ."""
    return np.asarray((-1) ** np.arange(orders) * np.sqrt(degeneracy(orders)))
