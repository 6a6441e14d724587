"""Makes the catalogues for the example configs that come with the package."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from pairspec.base import InputError, log
from pairspec.catalog import Catalog
from pairspec.catalog.cosmology import spherical
from pairspec.counting import Engine
from pairspec.files import atomic, write_catalog
from pairspec.mocks import BOSS_PATCH, Cone, Lognormal
from pairspec.progress import progress_display
from pairspec.theory import MatterPower
from pairspec.workflow import SHARE
from pairspec.workflow.config import read_config

DEMO_MOCKS = 16
_MARK = "GENERATED"  # a file of this name shows that we made the catalogues in its folder


def make_demo() -> Path:
    """Makes the small mocks and the randoms of the demo. Returns the path of its config."""
    catalogs = read_config(config := SHARE / "config" / "demo.yaml").catalogs
    assert catalogs.mocks is not None
    cone = Cone((175, 185), (-5, 5), (0.45, 0.57), (4e-4, 4e-4), BOSS_PATCH.cosmology, holes=10)
    paths = [catalogs.mocks[0].format(id=seed) for seed in range(DEMO_MOCKS)] + catalogs.randoms

    def make(seed: int, path: str) -> None:
        catalog = Lognormal().sample(cone, seed) if seed < DEMO_MOCKS else cone.randoms(20)
        write_catalog(catalog, path, cone.cosmology)

    _make_missing(paths, make)
    return config


def make_paper(mocks: int) -> Path:
    """Makes stand-ins for the paper's QPM mocks (§6.2.1). Returns the path of their config.

    They are `mocks` lognormal mocks of the BOSS patch and their randoms. They use the matter power
    spectrum of the config, and have the columns of QPM's files.
    """
    settings = read_config(config := SHARE / "config" / "paper.yaml")
    (pattern,), (randoms,) = settings.catalogs.mocks or [""], settings.catalogs.randoms
    assert pattern and settings.model and settings.model.camb  # noqa: PT018
    model = Lognormal(MatterPower.from_camb(**settings.model.camb.model_dump()))
    folder = Path(randoms).parent
    if folder.exists() and not (folder / _MARK).exists():
        raise InputError(f"{folder} exists, and may hold real mocks: run this in another folder")
    folder.mkdir(exist_ok=True)
    values = f"b = {model.bias:g}, beta = {model.beta:g} and sigma_fog = {model.sigma_fog:g}"
    (folder / _MARK).write_text(f"Not the QPM mocks, but lognormal ones, with {values}.\n")

    def make(seed: int, path: str) -> None:
        catalog = model.sample(BOSS_PATCH, seed) if seed < mocks else BOSS_PATCH.randoms(50)
        _write_qpm(catalog, Path(path), veto=seed < mocks)

    _make_missing([*(pattern.format(id=seed) for seed in range(mocks)), randoms], make)
    return config


def _make_missing(paths: list[str], make: Callable[[int, str], None]) -> None:
    """Calls `make(seed, path)` for each missing file. The seed is the file's index in `paths`."""
    if not (missing := [(seed, x) for seed, x in enumerate(paths) if not Path(x).exists()]):
        return
    log.info("making %d catalogues in %s", len(missing), Path(paths[0]).parent)
    with ThreadPoolExecutor(min(Engine().thread_count, 8)) as pool, progress_display(True) as show:
        for done, _ in enumerate(pool.map(lambda each: make(*each), missing), 1):
            if show:
                show("making catalogues", done / len(missing))


def _write_qpm(catalog: Catalog, path: Path, veto: bool) -> None:
    """Writes RA, Dec, redshift and weight as text. `veto` adds a veto weight of 1."""
    ra, dec, distance = spherical(catalog.positions)
    columns = [ra, dec, BOSS_PATCH.cosmology.redshift(distance), catalog.weights, np.ones(len(ra))]
    with atomic(path) as temporary:
        np.savetxt(temporary, np.column_stack(columns[: 4 + veto]), fmt="%.7f")
