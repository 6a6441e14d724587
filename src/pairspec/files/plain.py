"""Results as plain text: a header of `# key = value` lines, and numbers at full precision."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from pairspec.covariance import Block, Covariance, SampleCovariance, TheoryCovariance
from pairspec.estimators import Bispectrum, CorrelationFunction, Multipoles, PowerSpectrum
from pairspec.files.paths import PathLike, atomic
from pairspec.files.records import stamp
from pairspec.theory import Fit, Forecast


def write_multipoles(result: Multipoles, path: PathLike, kind: str) -> None:
    counts, layout = result.counts, result.counts.layout
    settings: dict[str, object] = {**stamp(kind), "los": layout.los, "box": layout.box}
    settings["phi"] = result.correction.method
    if counts.randoms:
        settings |= {"subsets": counts.randoms.subsets, "seed": counts.randoms.seed}
        settings["graded"] = True if counts.randoms.graded else None
        settings["outer_share"] = counts.randoms.outer_share
    if mesh := counts.mesh:
        settings |= {"mesh_cell": mesh.cell, "mesh_shape": mesh.shape}
        settings["mesh_filter"] = mesh.k_pass, mesh.k_stop
    if isinstance(result, PowerSpectrum):
        settings["r0"] = result.r0.tolist() if np.ptp(result.r0) else float(result.r0[0])
    variables = [result.variable]
    if isinstance(result, Bispectrum):
        settings |= {"r0": result.r0, "los": None}
        variables = ["k1", "k2"]
    if isinstance(result, CorrelationFunction):
        settings["exact"] = result.exact
    for role, catalog in sorted(counts.catalogs.items()):
        settings[role] = f"{catalog.name!r}, {catalog.size} objects, sha256 {catalog.fingerprint}"
        settings[f"{role}_cosmology"] = catalog.cosmology
    names = [f"{variable}_{end}" for variable in variables for end in ("min", "max")]
    names += [f"{result.symbol}{ell}" for ell in result.ells]
    write_table(path, settings, names, np.hstack(result.rows).tolist())


def write_matrix(result: Covariance, path: PathLike, which: str) -> None:
    """`which` is "covariance", "correlation" or "precision"."""
    write_table(path, _describe(result, which), [], getattr(result, which).tolist())


def write_mean(suite: SampleCovariance, path: PathLike) -> None:
    """Its rows also say what each row of the matrices is."""
    elements = [
        [i, *x] for i, block in enumerate(suite.blocks.values()) for x in elements_of(block)
    ]
    values = np.column_stack([suite.mean, suite.sigma]).tolist()
    # Beside a bispectrum, which has two bins in each element, the others repeat their one.
    names = ["block", "ell", "min", "max", "min2", "max2"][: max(map(len, elements))]
    rows = ((x + x[2:])[: len(names)] + y for x, y in zip(elements, values, strict=True))
    write_table(path, _describe(suite, "mean"), [*names, "mean", "sigma"], rows)


def write_forecast(forecast: Forecast, path: PathLike) -> None:
    """The windowed multipoles come first, as in a measurement."""
    kinds = {"": forecast.multipoles, "_true": forecast.true, "_uncorrected": forecast.uncorrected}
    given = {kind: values for kind, values in kinds.items() if values is not None}
    names = ["k_min", "k_max", *(f"P{ell}{kind}" for kind in given for ell in forecast.ells)]
    settings = stamp("forecast") | {"r0": forecast.r0.tolist(), "advice": forecast.advice}
    write_table(
        path, settings, names, np.hstack([forecast.bins, *(x.T for x in given.values())]).tolist()
    )


def write_fit(fit: Fit, path: PathLike) -> None:
    settings: dict[str, object] = {**stamp("fit"), **fit.fixed}
    for name, value in fit.parameters.items():
        settings |= {name: value, f"{name}_error": fit.errors[name]}
    settings |= {"chi2": fit.chi2, "degrees": fit.degrees, "p_value": fit.p_value}
    columns = np.column_stack([x.ravel() for x in (fit.data, fit.sigma, fit.model, fit.used)])
    rows = (x + y for x, y in zip(elements_of(fit.block), columns.tolist(), strict=True))
    write_table(path, settings, ["ell", "k_min", "k_max", "P", "sigma", "model", "fitted"], rows)


def elements_of(block: Block) -> list[list[float]]:
    """The ℓ and the edges of each."""
    return [[ell, *edges] for ell in block.ells for edges in block.cells.tolist()]


def _describe(result: Covariance, kind: str) -> dict[str, object]:
    settings: dict[str, object] = {**stamp(kind), "source": type(result).__name__}
    if isinstance(result, SampleCovariance):
        settings["mocks"] = len(result.ids)
        settings["hartlap"] = result.hartlap if kind == "precision" else None
    if isinstance(result, TheoryCovariance):
        settings |= {"alpha": result.alpha, "sampling_noise": result.noise}
        if compared := result.comparison:
            settings |= {"kl": compared.divergence, "expected_kl": compared.expected_divergence}
    settings["mesh"] = any(block.mesh for block in result.blocks.values()) or None
    for index, (name, block) in enumerate(result.blocks.items()):
        bins = f"{len(block.bins)} bins from {block.bins.min():g} to {block.bins.max():g}"
        bins += " for k1 <= k2, k2 fastest" * (block.symbol == "B")
        settings[f"block_{index}"] = f"{name!r}: {block.symbol}, ell = {block.ells}, each in {bins}"
    return settings


def write_table(
    path: PathLike,
    settings: Mapping[str, object],
    names: Sequence[str],
    rows: Iterable[Sequence[float]],
) -> None:
    lines = [f"# {key} = {value}" for key, value in settings.items() if value is not None]
    lines += [f"# {' '.join(names)}"] if names else []
    lines += [" ".join(map(repr, row)) for row in rows]
    with atomic(path) as temporary:
        temporary.write_text("\n".join(lines) + "\n", encoding="ascii", errors="backslashreplace")
