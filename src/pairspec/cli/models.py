"""pairspec forecast, fit and export."""

import inspect
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import click

from pairspec import api, files
from pairspec.base import InputError, log, positive
from pairspec.cli.measure import BINS
from pairspec.cli.options import take, together
from pairspec.counting.kernel import expected_rate
from pairspec.covariance import Covariance
from pairspec.estimators import PowerSpectrum
from pairspec.files import check_output, load, resolve_bins, save
from pairspec.files.curves import read_matter_power
from pairspec.files.products import RESULT_SUFFIXES
from pairspec.plots import PLOT_SUFFIXES
from pairspec.plots.models import plot_fit, plot_forecast
from pairspec.plots.style import save_figure
from pairspec.theory import Fit, Forecast, MatterPower, fit_model

matter_options = together(
    click.option("--pk", metavar="FILE", help="The matter power: columns k and P."),
    click.option(
        "--camb", metavar="SETTINGS", help="Or: redshift=,omega_m=,omega_b=,h=,n_s=,sigma8="
    ),
    click.option("--nonlinear", is_flag=True, help="With --camb: by HMcode."),
    click.option(
        "-o",
        "--output",
        "outputs",
        metavar="FILE",
        multiple=True,
        help=".h5 (all), .txt (a table) or .png, .pdf, .svg. Repeatable.",
    ),
)
covariance_options = together(
    click.argument("result"),
    click.option(
        "--covariance", metavar="FILE", required=True, help="A .h5 one of mocks or theory."
    ),
    click.option("--block", help="Which block of a joint covariance, where the bins do not tell."),
)


@click.command()
@click.option("--r0", type=float, required=True, help="Truncation radius, in Mpc/h.")
@click.option("--k", metavar="BINS", required=True, help=f"In h/Mpc: {BINS}.")
@click.option("--r0-dk", type=float, help="Lower each bin's R0 to this over the bin's width.")
@click.option("--ells", default="0,2,4", show_default=True, help="Even multipoles, up to 8.")
@click.option("--bias", default=1.0, show_default=True, help="Linear bias.")
@click.option("--beta", default=0.0, show_default=True, help="Kaiser parameter f / b.")
@click.option("--sigma-fog", default=0.0, show_default=True, help="Fingers of God, in Mpc/h.")
@click.option("--survey", metavar="FILE", help="A saved .h5 result, to show the effect of its Φ.")
@click.option("--accuracy", default=0.01, show_default=True, help="Wanted, as a fraction of P0.")
@click.option("--k-from", type=float, help="From where it is wanted.  [default: 25 / R0]")
@click.option("--galaxies", default=640_000.0, show_default=True, help="For the cost: how many,")
@click.option("--density", default=3e-4, show_default=True, help="how dense, in (h/Mpc)^3,")
@click.option("--factor", default=50.0, show_default=True, help="and their randoms per galaxy.")
@matter_options
def forecast(outputs: list[str], survey: str | None, **options: Any) -> None:
    """Predict the measured multipoles of a model, and advise on R0 and the bins."""
    _check(outputs, options["pk"], survey, options["k"])
    size = [
        positive(options.pop(x), f"--{x}", or_zero=x == "factor")
        for x in ("galaxies", "density", "factor")
    ]
    options |= {"k": resolve_bins(options["k"], "--k"), "survey": survey and load(survey)}
    result = api.forecast(_matter(options), **options)
    _finish(result, outputs)
    click.echo("\n".join([*_table(result), "", _advice(result, *size)]))


@click.command()
@covariance_options
@click.option(
    "--k-range", metavar="[ELL:]LOW,HIGH", multiple=True, help="The bins to fit. Repeatable."
)
@click.option("--ells", help="The multipoles to fit.  [default: all]")
@click.option("--fix", metavar="NAME=VALUE,...", help="Holds bias, beta or sigma_fog.")
@click.option("--start", metavar="NAME=VALUE,...", help="Their first values.")
@matter_options
def fit(
    result: str, covariance: str, outputs: list[str], k_range: list[str], **options: Any
) -> None:
    """Fit bias, beta and sigma_fog to a saved .h5 spectrum."""
    _check(outputs, options["pk"], result, covariance)
    spectrum, matrix = load(result, PowerSpectrum), load(covariance, Covariance)
    values = {
        "fixed": _values(options.pop("fix"), "--fix"),
        "start": _values(options.pop("start"), "--start"),
    }
    ranges = _ranges(k_range, spectrum.ells)
    found = fit_model(spectrum, matrix, _matter(options), k_range=ranges, **values, **options)  # type: ignore[arg-type]
    _finish(found, outputs)
    click.echo(found)


@click.command()
@covariance_options
@click.option(
    "-o", "--output", metavar="FILE", required=True, help=".sacc, .fits, or .txt for three."
)
def export(result: str, covariance: str, block: str | None, output: str) -> None:
    """Write a saved spectrum, its covariance and its window matrix for another likelihood."""
    for path in files.export(
        load(result, PowerSpectrum), load(covariance, Covariance), output, block=block
    ):
        log.info("wrote %s", path)


def _check(outputs: Sequence[str], *inputs: str | None) -> None:
    for path in outputs:
        check_output(path, RESULT_SUFFIXES + PLOT_SUFFIXES, filter(None, inputs))


def _finish(result: Forecast | Fit, outputs: Sequence[str]) -> None:
    for path in outputs:
        if Path(path).suffix.lower() in PLOT_SUFFIXES:
            save_figure(
                plot_fit(result) if isinstance(result, Fit) else plot_forecast(result), path
            )
        else:
            save(result, path)
        log.info("wrote %s", Path(path))


def _matter(options: dict[str, Any]) -> MatterPower:
    nonlinear, given = options.pop("nonlinear"), take(options, "pk", "camb")
    if len(given) != 1 or (nonlinear and "pk" in given):
        raise InputError("give either --pk, or --camb with or without --nonlinear")
    if "pk" in given:
        return read_matter_power(given["pk"])
    settings = _values(given["camb"], "--camb")
    needed = [x for x in inspect.signature(MatterPower.from_camb).parameters if x != "nonlinear"]
    if settings.keys() != set(needed):
        raise InputError(f"--camb needs {', '.join(needed)}, and nothing else")
    return MatterPower.from_camb(**settings, nonlinear=nonlinear)


def _values(text: str | None, option: str) -> dict[str, float]:
    try:
        pairs = [item.split("=") for item in text.split(",")] if text else []
        return {name.strip().replace("-", "_"): float(value) for name, value in pairs}
    except ValueError:
        raise InputError(f"{option} takes NAME=VALUE, with commas between, not {text!r}") from None


def _ranges(given: Sequence[str], ells: tuple[int, ...]) -> dict[int, tuple[float, float]] | None:
    """A range without an ℓ holds for all that have none of their own."""
    ranges: dict[int, tuple[float, float]] = {}
    for text in sorted(given, key=lambda text: ":" in text):
        ell, _, span = text.rpartition(":")
        try:
            low, high = map(float, span.split(","))
            ranges |= dict.fromkeys([int(ell)] if ell else ells, (low, high))
        except ValueError:
            raise InputError(f"--k-range takes LOW,HIGH or ELL:LOW,HIGH, not {text!r}") from None
    return ranges or None


def _table(result: Forecast) -> Iterator[str]:
    yield f"{'k':<14}" + "".join(f"{f'P{ell}':>11}{'bias %':>8}" for ell in result.ells)
    for a, (low, high) in enumerate(result.bins):
        cells = zip(result.multipoles[:, a], 100 * result.truncation_bias[:, a], strict=True)
        row = "".join(f"{x:11.4g}{'' if math.isnan(y) else f'{y:+.2f}':>8}" for x, y in cells)
        yield f"{f'{low:.3g}-{high:.3g}':<14}{row}"


def _advice(result: Forecast, galaxies: float, density: float, factor: float) -> str:
    advice = result.advice
    goal = f"For {100 * advice.accuracy:g}% of P0 from k = {advice.k_from:g}"
    if advice.r0 is None:
        return f"{goal}, no R0 up to 300 is enough: window the model, or use an FFT there."
    pairs = galaxies * density * 4 / 3 * math.pi * advice.r0**3 * (0.5 + factor)
    return (
        f"{goal} without windowing the model: R0 = {advice.r0:g}, in bins of {advice.width:g}.\n"
        f"For {galaxies:,.0f} galaxies that is {pairs:.1e} pairs a mock, or about "
        f"{pairs / expected_rate():.2g} core-seconds."
    )
