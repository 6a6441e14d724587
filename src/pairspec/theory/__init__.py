"""Models, and what the estimator makes of them."""

from pairspec.theory.fit import Fit, fit_model
from pairspec.theory.forecast import Forecast
from pairspec.theory.matter import MatterPower
from pairspec.theory.transforms import power_to_xi, xi_to_power
from pairspec.theory.window import WindowMatrix
