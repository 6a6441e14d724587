"""The functions that users call. The command line calls the same ones."""

from pairspec.api.box_field import BoxField
from pairspec.api.covariances import theory_covariance
from pairspec.api.jackknife import jackknife_covariance
from pairspec.api.measure import (
    bispectrum,
    correlation_function,
    power_spectrum,
    power_wedges,
    projected_correlation,
    three_point_function,
    xi_rppi,
    xi_smu,
    xi_wedges,
)
from pairspec.api.models import forecast, window_matrix
from pairspec.api.reconstruction import reconstruct
from pairspec.api.upweights import angular_upweights
