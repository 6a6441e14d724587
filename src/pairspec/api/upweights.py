"""Angular upweights from a parent sample."""

from typing import Annotated

from pairspec.api.inputs import as_catalog, engine_for
from pairspec.base import InputError
from pairspec.bins import FORMS, BinSpec
from pairspec.counting import AngularWeights
from pairspec.counting.options import Points, ShowProgress
from pairspec.counting.upweights import DESI_THETA, measure_upweights
from pairspec.files import resolve_bins
from pairspec.options import Option, with_options


@with_options
def angular_upweights(
    data: Points,
    parent: Points,
    randoms: Points,
    *,
    theta: Annotated[
        BinSpec | None,
        Option(
            f"The bins in θ, in degrees: {FORMS}. By default DESI's 40, from 1e-4 to 10^0.5.",
            "BINS",
        ),
    ] = None,
    data2: Annotated[Points | None, Option("A second tracer.", "FILE", repeatable=True)] = None,
    parent2: Annotated[Points | None, Option("Its parent sample.", "FILE", repeatable=True)] = None,
    randoms2: Annotated[Points | None, Option("Its randoms.", "FILE", repeatable=True)] = None,
    threads: Annotated[int | None, Option("The number of threads. By default all cores.")] = None,
    progress: ShowProgress = False,
) -> AngularWeights:
    """Measures the angular upweights A(θ) of DD and DR, to be given as `angular_weights`.

    A is the normalised angular count of all targets, over that of the targets with a fibre. Only
    the directions of the points are used.

    Args:
        data: The targets that got a fibre, with the weights and bits of the measurement.
        parent: All targets. `read_catalog` reads them with `targets="all"`.
        randoms: The randoms, for DR.
    """
    given = {"data": data, "parent": parent, "randoms": randoms}
    second = {"data2": data2, "parent2": parent2, "randoms2": randoms2}
    if any(x is None for x in given.values()) or len({x is None for x in second.values()}) > 1:
        raise InputError(
            "upweights need data, parent and randoms: for a second tracer, all three again"
        )
    bins = resolve_bins(DESI_THETA if theta is None else theta, "theta")
    roles = {role: points for role, points in (given | second).items() if points is not None}
    catalogs = {role: as_catalog(x, role, {"progress": progress}) for role, x in roles.items()}
    with engine_for({"threads": threads, "progress": progress}) as engine:
        return measure_upweights(catalogs, bins, engine)
