"""pairspec covariance."""

from typing import Any

import click

from pairspec import api
from pairspec.base import InputError
from pairspec.cli.inputs import (
    ReadsCatalogs,
    catalog_flags,
    check_nothing_to_read,
    read_catalogs,
    take_files,
)
from pairspec.cli.options import flags, given, take
from pairspec.cli.outputs import outputs_flag, write_outputs
from pairspec.counting.options import given_names
from pairspec.covariance import Covariance, TheoryCovariance
from pairspec.estimators import Bispectrum
from pairspec.files import is_product, load
from pairspec.plan import rules
from pairspec.plots import theory


@click.command(cls=ReadsCatalogs)
@click.option(
    "--xi",
    metavar="FILE",
    multiple=True,
    help="The galaxies' ξ: columns r xi0 xi2 xi4, or a saved result. For two tracers give it three "
    "times: for the first, across both, and for the second. By default it is measured from DATA.",
)
@click.option(
    "--like", metavar="FILE", help="In a box, a saved .h5 bispectrum. B is added, with its bins."
)
@click.option("--compare", metavar="FILE", help="A .h5 covariance of mocks or of a jackknife.")
@click.option("--jackknife", metavar="N", type=int, help="Compare with N jackknife regions.")
@outputs_flag()
@flags(api.theory_covariance, hidden=("theta_cut", "angular_weights", "shifted", "shifted2"))
@catalog_flags
def covariance(
    xi: list[str],
    like: str | None,
    compare: str | None,
    jackknife: int | None,
    outputs: list[str],
    **options: Any,
) -> None:
    """Compute the theory covariance of P (give --r0 and --k), of ξ (give --r), or of both.

    DATA is a catalogue, given with --randoms or --box. It may also be a saved .h5 result of this
    command, whose integrals Ω are then used for the new bins. A .txt output is the square matrix.
    """
    options = given(options)
    files = take_files(options, outputs, ["k", "r"], *xi, like, compare)
    has_far_pairs = "k" in options and "r0" not in options
    rules.check({rules.THEORY, *[rules.FAR] * has_far_pairs, *given_names(options | files)})
    if compare and jackknife:
        raise InputError("give --compare or --jackknife, not both")
    if options.get("calibrate") and not (compare or jackknife):
        raise InputError("--calibrate needs --compare or --jackknife")
    if len(xi) not in (0, 3 if "data2" in files else 1):
        raise InputError("give --xi once, or for two tracers three times")
    estimate: Any = load(compare, Covariance) if compare else None
    inputs: dict[str, Any] = {"randoms": None}
    if is_product(path := files["data"][0]):
        check_nothing_to_read(files, options, "a saved Ω, which has")
        if jackknife:
            raise InputError(f"{path} holds a saved Ω, which cannot take --jackknife")
        inputs["data"] = load(path, TheoryCovariance)
    else:
        inputs |= read_catalogs(files, options)
    own = take(options, "alpha", "noise", "calibrate")
    if like:
        rules.check({rules.TRIPLES, *[rules.JACKKNIFE] * bool(jackknife)})
        own["like"] = load(like, Bispectrum)
    if jackknife is not None:
        estimate = api.jackknife_covariance(**inputs, regions=jackknife, **options)
    by_pair = dict(zip(("11", "12", "22"), xi, strict=False)) or None
    result = api.theory_covariance(**inputs, xi=by_pair, compare=estimate, **own, **options)
    draw = theory.plot_comparison if result.comparison else theory.plot_terms
    write_outputs(result, outputs, theory.plot_calibration if result.calibration else draw)
