"""Covariance matrices: from a suite of mocks, from Gaussian theory, and from a jackknife."""

from pairspec.covariance.calibration import Calibration
from pairspec.covariance.gaussian import TheoryCovariance
from pairspec.covariance.jackknife import JackknifeCovariance
from pairspec.covariance.matrix import Block, Covariance
from pairspec.covariance.outliers import Outliers, check_outliers, find_outliers
from pairspec.covariance.sample import SampleCovariance, join, sample_covariance
