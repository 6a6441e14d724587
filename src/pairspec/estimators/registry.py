"""The list of all statistics. The rest of pairspec learns of a statistic from here alone."""

from pairspec.estimators import bispectrum, power, xi
from pairspec.estimators.statistic import Statistic

_MODULES = power, xi, bispectrum
STATISTICS: dict[str, Statistic] = {x.STATISTIC.name: x.STATISTIC for x in _MODULES}


def statistic_of(symbol: str) -> Statistic:
    """Returns the statistic of a result, or of a block of a covariance, from its `symbol`."""
    return next(x for x in STATISTICS.values() if x.result.symbol == symbol)
