"""pairspec forecast, fit, bao and export."""

import inspect
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import click

from pairspec import api, files
from pairspec.base import InputError, log, positive
from pairspec.cli.options import flags, given, pk_column_flag, take, together
from pairspec.cli.outputs import check_outputs, outputs_flag, write_outputs
from pairspec.cli.repeats import last_of_each
from pairspec.counting.kernel import expected_rate
from pairspec.covariance import Covariance, SampleCovariance
from pairspec.estimators import Measurement, Multipoles
from pairspec.files import (
    check_output,
    is_product,
    load,
    read_covariance,
    read_matter_power,
    resolve_bins,
)
from pairspec.files.exports import EXPORT_SUFFIXES, check_export
from pairspec.files.paths import all_or_nothing
from pairspec.plots.bao import plot_bao
from pairspec.plots.models import plot_fit, plot_forecast
from pairspec.progress import progress_display
from pairspec.theory import Forecast, MatterPower, fit_bao, fit_model
from pairspec.theory.fitted_data import Ranges

_COVARIANCE = "A saved .h5 covariance, or your own square matrix as text or .npy."
_BLOCK = "The result's block in a joint covariance, if several have its bins."

mocks_flag = click.option(
    "--mocks",
    metavar="N",
    type=int,
    help="The number of mocks that your own matrix comes from, or 0 if it is from theory.",
)
range_flags = together(
    click.option(
        "--k-range",
        metavar="[ELL:]LOW,HIGH",
        multiple=True,
        help="The bins of P to fit. Repeatable.",
    ),
    click.option("--r-range", metavar="[ELL:]LOW,HIGH", multiple=True, help="Likewise for ξ."),
)
pk_flags = together(
    click.option("--pk", metavar="FILE", help="The matter power: columns k and P."),
    pk_column_flag,
    click.option(
        "--camb",
        metavar="NAME=VALUE,...",
        help="Compute the matter power with CAMB, from redshift, omega_m, omega_b, h, n_s, sigma8.",
    ),
)
matter_options = together(
    pk_flags,
    click.option("--nonlinear", is_flag=True, help="With --camb, use the HMcode non-linear power."),
    outputs_flag(required=False),
)


@click.command(context_settings={"show_default": True})
@flags(api.forecast)
@click.option(
    "--survey",
    metavar="FILE",
    help="A saved .h5 result, to show the effect of its Φ. Without --r0, its window is used.",
)
@click.option("--galaxies", default=640_000.0, help="The number of galaxies, for the cost.")
@click.option("--density", default=3e-4, help="Their number density in (h/Mpc)^3, for the cost.")
@click.option("--factor", default=50.0, help="The randoms per galaxy, for the cost.")
@matter_options
def forecast(outputs: list[str], survey: str | None, **options: Any) -> None:
    """Predict the measured multipoles of a model, and advise on R0 and the bins."""
    check_outputs(outputs, options["pk"], survey, options["k"])
    galaxies = positive(options.pop("galaxies"), "--galaxies")
    density = positive(options.pop("density"), "--density")
    factor = positive(options.pop("factor"), "--factor", or_zero=True)
    options = given(options) | {"k": resolve_bins(options["k"], "--k")}
    options["survey"] = survey and load(survey)
    result = api.forecast(_matter(options), **options)
    write_outputs(result, outputs, plot_forecast)
    advice = ["", _advice(result, galaxies, density, factor)] if result.radii.size else []
    click.echo("\n".join([*_table(result), *advice]))


@click.command()
@click.argument("results", nargs=-1, required=True)
@click.option("--covariance", metavar="FILE", required=True, help=_COVARIANCE)
@mocks_flag
@click.option("--block", multiple=True, help=f"{_BLOCK} Give it once for each result.")
@click.option(
    "--compare",
    metavar="FILE",
    help="A .h5 covariance of mocks or a jackknife, to check the errors.",
)
@range_flags
@click.option("--ells", help="The multipoles to fit.  [default: all]")
@click.option("--fix", metavar="NAME=VALUE,...", help="Hold bias, beta or sigma_fog at a value.")
@click.option("--start", metavar="NAME=VALUE,...", help="The values from which the fit starts.")
@click.option("--mean", metavar="FILE", help="Fit the mean of this .h5 covariance of mocks.")
@flags(fit_model)
@matter_options
def fit(results: list[str], covariance: str, outputs: list[str], **options: Any) -> None:
    """Fit bias, beta and sigma_fog to a saved .h5 result for P or for ξ, or to several together."""
    compare, mean = options["compare"], options["mean"]
    check_outputs(outputs, options["pk"], *results, covariance, compare, mean)
    measured: list[Any] = [load(path, Multipoles) for path in results]
    matrix = _covariance(covariance, measured, options.pop("mocks"))
    fixed, start = _values(options.pop("fix"), "--fix"), _values(options.pop("start"), "--start")
    options |= {"fixed": fixed, "start": start, "block": options["block"] or None}
    options["compare"] = load(compare, Covariance) if compare else None
    options["mean"] = load(mean, SampleCovariance) if mean else None
    for variable in "kr":
        options[f"{variable}_range"] = _ranges(options[f"{variable}_range"], variable, measured)
    found = fit_model(measured, matrix, _matter(options), **options)
    write_outputs(found, outputs, plot_fit)
    click.echo(found)


@click.command()
@click.argument("result")
@click.option("--covariance", metavar="FILE", required=True, help=_COVARIANCE)
@mocks_flag
@click.option("--block", help=_BLOCK)
@click.option("--suite", metavar="FILE", help="Also fit each mock of this .h5 covariance.")
@range_flags
@click.option("--ells", help="The multipoles to fit.  [default: 0,2]")
@flags(fit_bao)
@pk_flags
@outputs_flag(required=False)
def bao(result: str, covariance: str, outputs: list[str], **options: Any) -> None:
    """Fit the BAO scale to a saved .h5 result for P or for ξ.

    The template is the linear matter power of the fiducial cosmology. By default the fit takes k
    from 0.02 to 0.3 h/Mpc, or r from 50 to 150 Mpc/h.
    """
    check_outputs(outputs, options["pk"], result, covariance, options["suite"])
    measured: Any = load(result, Multipoles)
    matrix = _covariance(covariance, [measured], options.pop("mocks"))
    options["suite"] = options["suite"] and load(options["suite"], SampleCovariance)
    for variable in "kr":
        options[f"{variable}_range"] = _ranges(options[f"{variable}_range"], variable, [measured])
    template = _matter(options)
    with progress_display(True) as progress:
        found = fit_bao(measured, matrix, template, progress=progress, **given(options))
    write_outputs(found, outputs, plot_bao)
    click.echo(found)


@click.command()
@click.argument("results", nargs=-1, required=True)
@click.option("--covariance", metavar="FILE", help=_COVARIANCE)
@mocks_flag
@click.option("--block", multiple=True, help=f"{_BLOCK} Give it once for each result.")
@flags(files.export)
@outputs_flag(
    text=".h5 (lsstypes), .npy (pycorr), .sacc or .fits (SACC), or .txt (three tables). Repeatable."
)
def export(
    results: list[str],
    covariance: str | None,
    mocks: int | None,
    outputs: list[str],
    **options: Any,
) -> None:
    """Write a saved result for another code, with its covariance and its window matrix.

    lsstypes takes the multipoles of P, ξ and B, with or without a covariance. Text takes those of P
    and B, and SACC those of P; both need a covariance. lsstypes and text also take several results
    together. pycorr takes the counts of w_p, ξ(r_p, π), ξ(s, μ) or its wedges.
    """
    for output in outputs:
        check_output(output, EXPORT_SUFFIXES, filter(None, [*results, covariance]))
    measured = [load(path, Measurement) for path in results]
    if mocks is not None and not covariance:
        raise InputError("--mocks needs --covariance")
    matrix = _covariance(covariance, measured, mocks) if covariance else None
    for output in outputs:
        check_export(measured, matrix, output)
    with all_or_nothing():
        written = [files.export(measured, matrix, output, **options) for output in outputs]
    for path in itertools.chain(*written):
        log.info("wrote %s", path)


def _covariance(path: str, results: Sequence[Measurement], mocks: int | None) -> Covariance:
    if not (is_product(path) or path.endswith(".h5")):
        return read_covariance(path, results, mocks)
    if mocks is not None:
        raise InputError(f"--mocks is for your own matrix, and {path} knows its own mocks")
    return load(path, Covariance)


def _matter(options: dict[str, Any]) -> MatterPower:
    """Removes the options on the matter power, and returns that power."""
    nonlinear, source = options.pop("nonlinear", False), take(options, "pk", "camb")
    if len(source) != 1 or (nonlinear and "pk" in source):
        raise InputError("give either --pk, or --camb" + ", which --nonlinear needs" * nonlinear)
    column = options.pop("pk_column", None)
    if "pk" in source:
        return read_matter_power(source["pk"], column)
    if column:
        raise InputError("--pk-column needs --pk")
    settings = _values(source["camb"], "--camb")
    needed = [x for x in inspect.signature(MatterPower.from_camb).parameters if x != "nonlinear"]
    if settings.keys() != set(needed):
        raise InputError(f"--camb needs {', '.join(needed)}, and nothing else")
    return MatterPower.from_camb(**settings, nonlinear=nonlinear)


def _values(text: str | None, option: str) -> dict[str, float]:
    try:
        pairs = [item.split("=") for item in text.split(",")] if text else []
        values = [(name.strip().replace("-", "_"), float(value)) for name, value in pairs]
    except ValueError:
        raise InputError(f"{option} takes NAME=VALUE, with commas between, not {text!r}") from None
    return last_of_each(values, f"{{}} in {option}")


def _ranges(texts: Sequence[str], variable: str, results: Sequence[Multipoles]) -> Ranges | None:
    """Parses --k-range or --r-range. A range without an ℓ applies to each ℓ that has no other."""
    ells = {ell for result in results if result.variable == variable for ell in result.ells}
    ranges: dict[int, tuple[float, float]] = {}
    pairs = (text.rpartition(":")[::2] for text in texts)
    labelled = ((f" for ℓ = {ell}" if ell else "", span) for ell, span in pairs)
    last_of_each(labelled, f"--{variable}-range{{}}")
    for text in sorted(texts, key=lambda text: ":" in text):
        ell, _, span = text.rpartition(":")
        try:
            low, high = map(float, span.split(","))
            ranges |= dict.fromkeys([int(ell)] if ell else ells, (low, high))
        except ValueError:
            raise InputError(
                f"--{variable}-range takes LOW,HIGH or ELL:LOW,HIGH, not {text!r}"
            ) from None
    if texts and not any(":" in text for text in texts):
        return low, high  # the results may differ in their ells
    return ranges or None


def _table(result: Forecast) -> Iterator[str]:
    yield f"{'k':<14}" + "".join(f"{f'P{ell}':>11}{'bias %':>8}" for ell in result.ells)
    for a, (low, high) in enumerate(result.bins):
        cells = zip(result.multipoles[:, a], 100 * result.truncation_bias[:, a], strict=True)
        row = "".join(f"{x:11.4g}{'' if math.isnan(y) else f'{y:+.2f}':>8}" for x, y in cells)
        yield f"{f'{low:.3g}-{high:.3g}':<14}{row}"


def _advice(result: Forecast, galaxies: float, density: float, factor: float) -> str:
    """Returns the advised R0 in words, and the time that it takes for a survey of this size."""
    advice = result.advice
    goal = f"For {100 * advice.accuracy:g}% of P0 from k = {advice.k_from:g}"
    if advice.r0 is None:
        return f"{goal}, no R0 up to 300 is enough: window the model, or measure without R0."
    pairs = galaxies * density * 4 / 3 * math.pi * advice.r0**3 * (0.5 + factor)
    return (
        f"{goal} without windowing the model: R0 = {advice.r0:g}, in bins of {advice.width:g}.\n"
        f"For {galaxies:,.0f} galaxies that is {pairs:.1e} pairs a mock, or about "
        f"{pairs / expected_rate():.2g} core-seconds."
    )
