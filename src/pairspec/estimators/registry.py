"""The list of all statistics. The rest of pairspec learns of a statistic from here alone."""

from pairspec.estimators import bispectra, power, projected, wedges, xi, zeta
from pairspec.estimators.statistic import Statistic

_MODULES = power, xi, bispectra, zeta
_SLICED = projected.WP, projected.XI_RPPI, wedges.XI_SMU, wedges.XI_WEDGES, wedges.POWER_WEDGES
STATISTICS: dict[str, Statistic] = {x.name: x for x in (*(y.STATISTIC for y in _MODULES), *_SLICED)}


def statistic_of(symbol: str) -> Statistic:
    """Returns the statistic of a result, or of a block of a covariance, from its `symbol`."""
    return next(x for x in STATISTICS.values() if x.result.symbol == symbol)
