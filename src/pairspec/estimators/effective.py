"""The numbers that describe the sample of a result, which a likelihood needs beside its values."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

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
        randoms = catalogs["randoms"]
        first, second = randoms.selections, catalogs.get("randoms2", randoms).selections
        if not (first and second and data.selections):
            return cls(None, None, norm, shot_noise)
        weights = [x.weights.sum() for x in data.selections.values()]
        distances, volumes, w = overlap_of(first.values(), second.values(), weights)
        if not (integral := float(w @ volumes)) > 0:
            return cls(None, None, norm, shot_noise)
        redshift = None
        if cosmology := data.cosmology or randoms.cosmology:
            redshift = float(cosmology.redshift(distances) * w @ volumes / integral)
        area = integral / at_zero  # in steradians, without the holes
        return cls(redshift, area * integral**2 / float(w**2 @ volumes), norm, shot_noise)


def _shot_noise(catalogs: Mapping[str, CatalogSummary], norm: float) -> float | None:
    """Returns the weight of the pairs of each point with itself, over the `norm`."""
    data, randoms = catalogs["data"], catalogs.get("shifted") or catalogs.get("randoms")
    if data.squared_weight is None:
        return None
    alpha = data.total_weight / randoms.total_weight if randoms else 0
    of_randoms = (randoms.squared_weight or 0) if randoms else 0
    if randoms and data.selections and randoms.selections:  # each region has its own α
        regions = zip(data.selections.values(), randoms.selections.values(), strict=True)
        each = ((x.weights.sum() / y.weights.sum()) ** 2 * y.squares.sum() for x, y in regions)
        return (data.squared_weight + float(sum(each))) / norm
    return (data.squared_weight + alpha**2 * of_randoms) / norm
