"""The matter power spectrum, from tabulated values or from CAMB."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pairspec.base import Floats, InputError, extra, positive
from pairspec.distortions import kaiser_lorentzian
from pairspec.units import POWER, WAVENUMBER, in_unit

_CAMB_K = np.geomspace(1e-4, 50, 1500)


@dataclass(frozen=True, eq=False)
class MatterPower:
    """The matter power spectrum. Call it with k to get P(k).

    It interpolates tabulated values, and continues as a power law beyond both ends.

    Attributes:
        k: The wavenumbers in h/Mpc, in increasing order.
        power: P(k) at those wavenumbers, in (Mpc/h)³.
        name: What error messages call this spectrum.
    """

    k: Floats
    power: Floats
    name: str = "the table of P(k)"

    def __post_init__(self) -> None:
        for field, unit in (("k", WAVENUMBER), ("power", POWER)):
            values = in_unit(getattr(self, field), unit, f"{self.name}, {field}")
            object.__setattr__(self, field, values)  # the dataclass is frozen
        k, power = (np.asarray(x, dtype=np.float64) for x in (self.k, self.power))
        if k.ndim != 1 or k.shape != power.shape or len(k) < 4:
            raise InputError(f"{self.name} needs four or more rows of k and P")
        valid = np.isfinite(k * power) & (power > 0) & (np.diff(k, prepend=0) > 0)
        if not valid.all():
            raise InputError(
                f"{self.name}, row {np.argmin(valid) + 1}: "
                "k must be positive and increasing, and P must be positive and finite"
            )

    def __call__(self, k: ArrayLike) -> Floats:
        logs = np.log(np.maximum(in_unit(k, WAVENUMBER, "k"), 1e-300))
        within = logs.clip(*np.log([self.k[0], self.k[-1]]))
        return np.asarray(np.exp(self._spline(within) + self._spline(within, 1) * (logs - within)))

    def kaiser(
        self, k: Floats, mu: Floats, bias: float, beta: float, sigma_fog: float = 0
    ) -> Floats:
        """Returns the galaxies' P(k, μ): the Kaiser model with Lorentzian fingers of God (Eq. 6.2).

        `bias` is the linear bias b, `beta` is the Kaiser parameter β, and `sigma_fog` is in Mpc/h.
        """
        k = in_unit(k, WAVENUMBER, "k")
        return self(k) * kaiser_lorentzian(k, mu, bias, beta, sigma_fog)

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import CubicSpline  # slow to import

        return CubicSpline(np.log(self.k), np.log(self.power), bc_type="natural")

    @classmethod
    def from_camb(
        cls,
        *,
        redshift: float,
        omega_m: float,
        omega_b: float,
        h: float,
        n_s: float,
        sigma8: float,
        nonlinear: bool = False,
    ) -> "MatterPower":
        """Computes P(k) at `redshift` with CAMB, for flat ΛCDM without massive neutrinos.

        This needs the optional package `camb`. `sigma8` is the value at redshift zero. With
        `nonlinear`, the spectrum is that of HMcode (Mead et al. 2015), as in §6.2.4.
        """
        given = {"omega_m": omega_m, "omega_b": omega_b, "h": h, "n_s": n_s, "sigma8": sigma8}
        for name, value in given.items():
            if positive(value, name) > 2:
                raise InputError(f"{name} must be at most 2, not {value:g}")
        if omega_b >= omega_m:
            raise InputError("omega_b must be less than omega_m, which includes it")
        redshifts = sorted({positive(redshift, "redshift", or_zero=True), 0.0}, reverse=True)
        camb = extra("camb")
        try:
            settings = camb.set_params(
                H0=100 * h,
                ombh2=omega_b * h**2,
                omch2=(omega_m - omega_b) * h**2,
                mnu=0,
                ns=n_s,
                halofit_version="mead2015",
                WantCls=False,
            )
            settings.set_matter_power(redshifts, kmax=1.2 * h * _CAMB_K[-1], silent=True)
            results = camb.get_transfer_functions(settings)
            results.calc_power_spectra()
            results.Params.InitPower.As *= (sigma8 / results.get_sigma8_0()) ** 2
            results.Params.NonLinear = "NonLinear_pk" if nonlinear else "NonLinear_none"
            results.calc_power_spectra()
            spectrum = results.get_matter_power_interpolator(nonlinear=nonlinear, silent=True)
        except (camb.CAMBError, ValueError) as error:
            raise InputError(f"CAMB cannot compute this cosmology: {error}") from None
        return cls(_CAMB_K, spectrum.P(redshift, _CAMB_K), "CAMB's spectrum")
