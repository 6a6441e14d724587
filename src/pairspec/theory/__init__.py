"""Models of P(k, μ), the window matrix that predicts their measurement, forecasts and fits."""

from pairspec.theory.bao import BaoFit, fit_bao
from pairspec.theory.bispectrum import BispectrumWindow
from pairspec.theory.fit import Fit, fit_model
from pairspec.theory.forecast import Forecast
from pairspec.theory.matter import MatterPower
from pairspec.theory.window_matrix import WindowMatrix
from pairspec.theory.xi_window import XiWindow
from pairspec.transforms import power_to_xi, xi_to_power
