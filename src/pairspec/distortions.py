"""The paper's model of redshift-space distortions (§6.2.4)."""

import numpy as np

from pairspec.base import Floats


def kaiser_lorentzian(k: Floats, mu: Floats, bias: float, beta: float, sigma_fog: float) -> Floats:
    """Returns the galaxies' P(k, μ) divided by the matter's P(k), as in Eq. 6.2.

    Args:
        k: Wavenumbers, in h/Mpc.
        mu: Cosines of the angle to the line of sight. They are broadcast against `k`.
        bias: The linear bias b.
        beta: The Kaiser parameter β = f / b, where f is the growth rate.
        sigma_fog: The velocity dispersion of the fingers of God, as a length in Mpc/h.
    """
    return np.asarray(bias**2 * (1 + beta * mu**2) ** 2 / (1 + (k * mu * sigma_fog) ** 2))
