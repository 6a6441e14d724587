"""The field and the modes under every mesh, the layers of a spectrum, and older mesh files."""

from pathlib import Path

import numpy as np
import pytest
from samples import CORNER, clumpy, uniform
from scipy.special import eval_legendre

from pairspec import Catalog
from pairspec.counting import Engine, FarPairs, Join, Layout, Prepared, split_randoms
from pairspec.estimators.kernels import window
from pairspec.estimators.layers import layers_of
from pairspec.files.prepared import map_smooth
from pairspec.mesh import Smoother, modes
from pairspec.mesh.field import Field
from pairspec.mesh.grid import Grid
from pairspec.mesh.modes import Lattice
from pairspec.mesh.painting import CellPainter


@pytest.fixture
def _many_slabs(monkeypatch):
    monkeypatch.setattr(modes, "_BLOCK", 200)


@pytest.mark.usefixtures("_many_slabs")
@pytest.mark.parametrize("threads", [1, 3])
def test_the_multipoles_of_bricks_are_sums_over_their_cells(threads):
    grid = Grid(2.0, np.eye(3), np.array([[3.0, -4, 9], [-20, 5, 1]]), (8, 9, 10), (0, 0, 0))
    values = np.random.default_rng(0).random(grid.shape, np.float32)
    lattice, ells = grid.modes(np.array([0, 1.4])).lattice, [0, 4, 3]
    field = Field(lattice, CellPainter(values.copy(), grid), threads)
    found = field.multipoles(ells, Engine(), "", nearest=30)[..., 1:]

    k = np.hstack([vectors for _, vectors, *_ in lattice.modes()]).T[1:]
    cells = np.indices(grid.sides).reshape(3, -1)
    for brick, corner in enumerate(grid.corners):
        distances = np.linalg.norm(x := grid.cell * (cells + corner[:, None]), axis=0)
        mu = k @ x / distances / np.linalg.norm(k, axis=1, keepdims=True)
        for ell, ours in zip(ells, found[:, brick], strict=True):
            weights = values[brick].ravel() / distances.clip(min=30) ** (ell % 2)
            expected = eval_legendre(ell, mu) * np.exp(-1j * grid.cell * k @ cells) @ weights
            np.testing.assert_allclose(ours, expected, atol=1e-5 * np.abs(expected).max())


def test_the_order_of_the_modes_is_that_of_stored_meshes():
    lattice = Lattice(np.eye(3), np.array([900.0, 1000, 1100]), (90, 100, 120), 0.28)
    ends = [(slab.rows.stop, slab.place.stop) for slab in lattice.slabs]
    assert ends == [(29, 78629), (58, 95015), (87, 146911), (116, 186288)]


@pytest.mark.usefixtures("_many_slabs")
def test_a_mesh_of_an_earlier_release_gives_the_same_dr():
    randoms, data = (
        Catalog(x[:, :3], x[:, 3])
        for x in (uniform(600, 60, 0, CORNER), clumpy(200, 60, 1, CORNER))
    )
    older = map_smooth(Path(__file__).parent / "data" / "older_mesh.h5")
    ready, layout = {"randoms": Prepared.of(randoms)}, Layout.for_request(20, k_max=0.3, ell_max=2)
    split = split_randoms(randoms, None, 1, 0, outer_share=0.1)
    fresh = Smoother(ready, split, layout, 12, Engine()).finish()
    # The randoms have pairs with themselves, which must be removed too.
    for catalog in (data, randoms.take(np.arange(300))):
        found, expected = (
            x.count({"data": Prepared.of(catalog)}, Engine()).tables["DR"].moments
            for x in (older, fresh)
        )
        np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize("r0", [np.inf, 250])
def test_the_layers_of_a_survey_hold_each_pair_once_at_low_k(r0):
    far = FarPairs(Join(64, 0.45, 0.15, 4), np.empty(0), diameter=900)
    bins, r = np.array([[0.05, 0.15], [0.2, 0.4], [0.5, 1]]), np.linspace(0, 900, 200)
    layers = layers_of(bins, np.full(3, r0), far)
    np.testing.assert_array_equal([x.shares for x in layers], [[1, 1, 1], [1, 1, 0], [1, 0, 0]])
    np.testing.assert_allclose(sum(x.window(r) for x in layers), window(r, r0), atol=1e-12)
