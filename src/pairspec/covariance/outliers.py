"""Finds the mocks that differ from the rest of their suite by more than chance allows."""

from dataclasses import dataclass

import numpy as np

from pairspec.base import Floats, warn
from pairspec.covariance.sample import SampleCovariance

FALSE_ALARMS = 0.01  # the chance that a Gaussian suite has any outlier
FEWEST_MOCKS = 5
_EXTRA_MOCKS = 10  # a test of all bins together needs this many more mocks than bins


@dataclass(frozen=True, eq=False)
class Outliers:
    """The result of testing each mock against the other mocks of its suite.

    Attributes:
        chi2: The χ² of each mock, against the mean and covariance of the other mocks.
        degrees: The degrees of freedom. This is the number of bins, or 1 if each bin was tested
            alone. In that case `chi2` is the value of each mock's worst bin.
        limit: The χ² above which a mock is an outlier.
        ids: The ids of the outliers, with the worst first.
    """

    chi2: Floats
    degrees: int
    limit: float
    ids: tuple[str, ...]


def find_outliers(suite: SampleCovariance) -> Outliers | None:
    """Applies Hotelling's test to each mock. Returns None for fewer than five mocks.

    Let d² be a mock's χ² against the whole suite of N mocks, which includes that mock. Then u = N
    d² / (N − 1)² has a beta distribution, and the χ² against the other mocks is proportional to u /
    (1 − u). It is scaled so that its mean is its number of degrees of freedom. If there are too few
    mocks to test all bins together, each bin is tested alone.
    """
    from scipy.special import betainccinv  # slow to import

    mocks, size = suite.samples.shape
    if mocks < FEWEST_MOCKS:
        return None
    residuals = suite.samples - suite.mean
    if suite.precision is not None and mocks >= size + _EXTRA_MOCKS:
        degrees, trials = size, mocks
        distances = np.sum(residuals @ suite.precision * residuals, axis=1) / suite.hartlap
    else:
        degrees, trials = 1, mocks * size
        varies = np.diag(suite.correlation) > 0
        distances = np.max((residuals[:, varies] / suite.sigma[varies]) ** 2, axis=1, initial=0)

    def chi2(u: Floats) -> Floats:
        return np.asarray((mocks - degrees - 3) * u / np.maximum(1 - u, 1e-15))

    values = chi2(mocks * distances / (mocks - 1) ** 2)
    limit = float(chi2(betainccinv(degrees / 2, (mocks - degrees - 1) / 2, FALSE_ALARMS / trials)))
    beyond = tuple(suite.ids[i] for i in np.argsort(-values) if values[i] > limit)
    return Outliers(values, degrees, limit, beyond)


def check_outliers(suite: SampleCovariance) -> None:
    if (test := find_outliers(suite)) and test.ids:
        warn(f"these mocks are outliers, and are kept: {', '.join(test.ids)}")
