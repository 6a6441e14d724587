"""From moment tables to multipoles. Nothing here touches a pair again."""

from pairspec.estimators.bispectrum import Bispectrum, BispectrumEstimator
from pairspec.estimators.correction import PHI_METHODS, SurveyCorrection, fit_correction
from pairspec.estimators.multipoles import Estimator, Multipoles, demand_of
from pairspec.estimators.power import PowerEstimator, PowerSpectrum
from pairspec.estimators.xi import CorrelationFunction, XiEstimator
