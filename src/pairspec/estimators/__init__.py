"""The estimators turn counts into results. They never see a single pair."""

from pairspec.estimators.binned import Binned, BinnedEstimator
from pairspec.estimators.bispectrum import Bispectrum, BispectrumEstimator
from pairspec.estimators.correction import PHI_METHODS, SurveyCorrection, fit_correction
from pairspec.estimators.joined import JoinedEstimator
from pairspec.estimators.joining import Joined
from pairspec.estimators.measurement import Measurement, Sliced
from pairspec.estimators.mesh_bispectrum import MeshBispectrum, MeshBispectrumEstimator
from pairspec.estimators.multipoles import Estimator, Multipoles, layout_settings
from pairspec.estimators.projected import ProjectedCorrelation, XiRpPi
from pairspec.estimators.registry import STATISTICS, statistic_of
from pairspec.estimators.statistic import Statistic
from pairspec.estimators.three_point import ThreePoint
from pairspec.estimators.wedges import PowerWedgeEstimator, PowerWedges, XiSMu, XiWedges
from pairspec.estimators.windowed import PowerEstimator, PowerSpectrum
from pairspec.estimators.xi import CorrelationFunction, XiEstimator
from pairspec.estimators.zeta import ThreePointFunction
