"""A few randoms far from a survey must not change any integral over its density."""

import numpy as np
import pytest

from pairspec import Catalog, Cosmology, PairspecWarning, bispectrum, theory_covariance
from pairspec.catalog.mask import Mask
from pairspec.catalog.selection import Selection, overlap_of
from pairspec.counting.depths import depths_of
from pairspec.counting.tree import sort
from pairspec.mocks import Clusters, Cone

CONE = Cone((0, 12), (-6, 6), (0.2, 0.25, 0.33), (4e-4, 8e-4, 3e-4), Cosmology(0.3))
RANDOMS = CONE.randoms(10)


def with_strays(factors, number=1):
    positions = np.vstack([RANDOMS.positions, RANDOMS.positions[:number] * factors])
    return Catalog(positions, np.append(RANDOMS.weights, RANDOMS.weights[:number]))


@pytest.mark.parametrize("factors", [20, (-1, 1, 1)], ids=["far", "behind"])
@pytest.mark.parametrize("number", [1, 20])
def test_the_mask_keeps_its_pixels_and_its_norm(factors, number):
    randoms = with_strays(factors, number)
    mask, clean = (Mask.of(x.positions, x.weights) for x in (randoms, RANDOMS))
    share = RANDOMS.weights.sum() / randoms.weights.sum()
    assert mask.resolution == pytest.approx(clean.resolution, rel=0.02)
    assert mask.sky[0].sum() == pytest.approx(share, abs=1e-5)
    assert mask.cubed / clean.cubed == pytest.approx(1, rel=9 / np.sqrt(len(RANDOMS)))


def test_the_shells_of_the_effective_redshift_stay_as_they_are():
    each = ([Selection.of(x.positions, x.weights, False)] for x in (with_strays(20), RANDOMS))
    found, clean = (overlap_of(x, x, [1]) for x in each)
    np.testing.assert_allclose(found, clean, rtol=5 / len(RANDOMS))  # the stray has a weight


def test_the_depths_of_a_theta_cut_stay_as_they_are():
    found, clean = (depths_of(sort(x, None), None) for x in (with_strays(20), RANDOMS))
    np.testing.assert_allclose(found, clean, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pairspec.PairspecWarning")
def test_a_bispectrum_warns_and_keeps_its_errors():
    data, request = Clusters().sample(CONE), {"k": "0.02:0.08:0.03", "diagonal": True}
    with pytest.warns(PairspecWarning, match="mesh of the bispectrum is much larger"):
        result = bispectrum(data, with_strays(5), **request)
    found, clean = (theory_covariance(data, x, like=result) for x in (with_strays(5), RANDOMS))
    np.testing.assert_allclose(np.diag(found.covariance), np.diag(clean.covariance), rtol=0.03)
