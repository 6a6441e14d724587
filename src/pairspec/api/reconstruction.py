"""Reconstructs the BAO of a survey or of a periodic box."""

from typing import Annotated, Any, Unpack

from pairspec.api.inputs import checked_catalogs, engine_for, method_for, with_stated_box
from pairspec.base import InputError
from pairspec.catalog import Catalog
from pairspec.counting.layout import check_sight
from pairspec.counting.options import BoxSides, CountOptions, Points, Seed, ShowProgress, Threads
from pairspec.options import Option, options_of, with_options
from pairspec.reconstruction import Reconstructed, Reconstruction, ReconstructionOptions, Settings


class ReconstructOptions(ReconstructionOptions, total=False):
    """The options of the reconstruction itself, and those that it shares with a measurement."""

    box: BoxSides
    los: Annotated[str | None, Option("In a box, the line of sight: z (default), x or y.")]
    seed: Seed
    threads: Threads
    progress: ShowProgress


@with_options
def reconstruct(
    data: Points, randoms: Points | None = None, **options: Unpack[ReconstructOptions]
) -> Reconstructed:
    """Moves the galaxies back along their large-scale flows, and the randoms with them.

    It returns the pair `data, shifted`. Measure those with the original randoms, as in
    `power_spectrum(data, randoms, shifted=shifted, k=...)`. In a box it draws its own randoms.

    Args:
        data: The galaxies, in any form that `power_spectrum` takes.
        randoms: The survey's randoms. Give these or `box`.
    """
    reconstruction, catalogs = reconstruction_of(data, randoms, dict(options))
    seed = options.get("seed") or 0
    return reconstruction.catalogs(catalogs["data"], catalogs.get("randoms"), seed)


def reconstruction_of(
    data: Points, randoms: Points | None, options: dict[str, Any]
) -> tuple[Reconstruction, dict[str, Catalog]]:
    """Returns the displacement that the arguments of `reconstruct` give, and the catalogues."""
    settings = settings_of(options)
    others: Any = {x: y for x, y in options.items() if x in options_of(CountOptions)}
    data, others = with_stated_box(data, others)
    method = method_for((), data, randoms, others)
    check_sight(others.get("los") or method.los, method.box)
    catalogs = checked_catalogs(data, randoms, method.box, others)
    geometry = catalogs.get("randoms"), method.box, method.los
    with engine_for(others) as engine:
        return Reconstruction(catalogs["data"], *geometry, settings, engine), catalogs


def settings_of(options: dict[str, Any]) -> Settings:
    """Checks those options that need no catalogue."""
    if options.get("los") and options.get("box") is None:
        raise InputError("los is for a box: in a survey, each point has its own line of sight")
    given = {x: options[x] for x in options_of(ReconstructionOptions) if x in options}
    settings = Settings(**given)
    settings.check(options.get("box") is not None)
    return settings
