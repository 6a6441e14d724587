"""The numbers that describe the sample of a result, which a likelihood needs beside its values."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pairspec.base import Floats
from pairspec.catalog import Box, CatalogSummary
from pairspec.catalog.selection import overlap_of


@dataclass(frozen=True)
class Effective:
    """The sample of a result, in four numbers. W is n₁w₁ n₂w₂, the product of the two densities.

    A number is None if the result cannot give it. Files of formats 1 to 3 give only the norm, and
    the volume of a box.

    Attributes:
        redshift: The effective redshift ∫ W z / ∫ W. It needs the cosmology of sky coordinates.
        volume: The effective volume (∫ W)² / ∫ W², in (Mpc/h)³. A box of this volume has the same
            cosmic variance.
        norm: I = ∫ W, the normalisation of the FKP estimator (Eq. 2.7).
        shot_noise: (Σw² + α² Σw² of the randoms) / I, in (Mpc/h)³, where α is the ratio of the two
            Σw. The result does not hold it, but a model of the noise takes it as its scale. It is
            0 for two tracers.
    """

    redshift: float | None
    volume: float | None
    norm: float
    shot_noise: float | None

    @classmethod
    def of(
        cls, catalogs: Mapping[str, CatalogSummary], box: Box | None, at_zero: float
    ) -> "Effective":
        """Describes these catalogues, whose F at zero separation is `at_zero`."""
        data, is_cross = catalogs["data"], "data2" in catalogs
        norm = at_zero * data.total_weight * catalogs.get("data2", data).total_weight
        shot_noise = 0.0 if is_cross else _shot_noise(catalogs, norm)
        if box:
            return cls(None, float(np.prod(box)), norm, shot_noise)
        volume = None
        if overlap := _overlap(catalogs):
            _, volumes, w = overlap
            area = w @ volumes / at_zero  # in steradians, without the holes
            volume = float(area * (w @ volumes) ** 2 / (w**2 @ volumes))
        return cls(effective_redshift(catalogs), volume, norm, shot_noise)


def effective_redshift(catalogs: Mapping[str, CatalogSummary], points: int = 2) -> float | None:
    """Returns `Effective.redshift`. It needs no Φ, so a result in bins has it too.

    The weight is the density to the power of the `points` in the statistic.
    """
    cosmology = next(filter(None, (x.cosmology for x in catalogs.values())), None)
    if not (cosmology and (overlap := _overlap(catalogs))):
        return None
    distances, volumes, w = overlap
    return float(
        np.average(
            cosmology.redshift(distances), weights=np.abs(w) ** (points / 2 - 1) * w * volumes
        )
    )


def _overlap(catalogs: Mapping[str, CatalogSummary]) -> tuple[Floats, Floats, Floats] | None:
    """Returns `overlap_of` the randoms, if their selections are known and do overlap."""
    data, randoms = catalogs["data"].selections, catalogs.get("randoms")
    first, second = (
        x.selections if x else None for x in (randoms, catalogs.get("randoms2", randoms))
    )
    if not (first and second and data):
        return None
    found = overlap_of(first.values(), second.values(), [x.weights.sum() for x in data.values()])
    return found if found[2] @ found[1] > 0 else None


def _shot_noise(catalogs: Mapping[str, CatalogSummary], norm: float) -> float | None:
    """Returns the weight of the pairs of each point with itself, over the `norm`."""
    data, randoms = catalogs["data"], catalogs.get("shifted") or catalogs.get("randoms")
    if data.squared_weight is None or (randoms and randoms.squared_weight is None):
        return None
    alpha = data.total_weight / randoms.total_weight if randoms else 0
    mean = data.mean_value or 1  # the randoms stand for points that all have the mean value
    of_randoms = (randoms.squared_weight or 0) if randoms else 0
    if randoms and data.selections and randoms.selections:  # each region has its own α
        regions = zip(data.selections.values(), randoms.selections.values(), strict=True)
        each = ((x.weights.sum() / y.weights.sum()) ** 2 * y.squares.sum() for x, y in regions)
        return (data.squared_weight + mean**2 * float(sum(each))) / norm
    return (data.squared_weight + (mean * alpha) ** 2 * of_randoms) / norm
