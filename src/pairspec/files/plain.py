"""Results as plain text: a header of `# key = value` lines, and numbers at full precision."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from pairspec.catalog import CatalogSummary
from pairspec.covariance import Block, Covariance, SampleCovariance, TheoryCovariance
from pairspec.estimators import Measurement, Multipoles, statistic_of
from pairspec.estimators.effective import effective_redshift
from pairspec.files.paths import PathLike, atomic
from pairspec.files.records import stamp
from pairspec.theory import BaoFit, Fit, Forecast, WindowMatrix, XiWindow


def write_result(result: Measurement, path: PathLike) -> None:
    """Writes one row for each bin, with one column for each ℓ; or a row for each bin and slice."""
    counts, layout, statistic = result.counts, result.counts.layout, statistic_of(result.symbol)
    settings: dict[str, object] = {**stamp(statistic.name), "los": layout.los, "box": layout.box}
    settings["z_eff"] = None  # this gives the line its place
    if isinstance(multipoles := getattr(result, "spectrum", result), Multipoles):
        settings |= {"phi": multipoles.correction.method, **sample_notes(multipoles)}
        if counts.randoms:
            settings |= {"subsets": counts.randoms.subsets, "seed": counts.randoms.seed}
            settings["graded"] = True if counts.randoms.graded else None
            settings["outer_share"] = counts.randoms.outer_share
        if mesh := counts.mesh:
            settings |= {"mesh_cell": mesh.cell, "mesh_shape": mesh.shape}
            settings["mesh_filter"] = mesh.k_pass, mesh.k_stop
    settings["z_eff"] = effective_redshift(counts.catalogs, statistic.points)
    settings |= {"theta_cut": counts.theta_cut, "angular_weights": counts.upweighted}
    settings |= statistic.header(result)
    settings |= _catalogs(counts.catalogs)
    write_table(path, settings, result.columns, np.hstack(result.rows).tolist())


def sample_notes(result: Multipoles) -> dict[str, float]:
    """Returns those of a result's `effective` numbers that are known, by their names in a file."""
    known = result.effective
    notes = {"z_eff": known.redshift, "effective_volume": known.volume}
    notes |= {"norm": known.norm, "shot_noise": known.shot_noise}
    return {name: value for name, value in notes.items() if value is not None}


def window_notes(window: WindowMatrix | XiWindow) -> dict[str, Any]:
    """Returns what an export says of a window beside its matrix, by the names in a file."""
    notes = {"left_out": window.left_out, "templates": window.templates}
    notes["radial_shot_noise"] = getattr(window, "offset", None)
    return {name: value for name, value in notes.items() if value is not None}


def write_matrix(result: Covariance, path: PathLike, which: str) -> None:
    """Writes one square matrix. `which` is "covariance", "correlation" or "precision"."""
    write_table(path, _describe(result, which), [], getattr(result, which).tolist())


def write_mean(suite: SampleCovariance, path: PathLike) -> None:
    """Writes the mocks' mean and scatter. Its rows match the rows of the matrices."""
    elements = [
        [i, *x] for i, block in enumerate(suite.blocks.values()) for x in elements_of(block)
    ]
    values = np.column_stack([suite.mean, suite.sigma]).tolist()
    # An element of a bispectrum has several bins. In the same file, others repeat their last bin.
    names = ["block", "ell", "min", "max", "min2", "max2", "min3", "max3"][
        : max(map(len, elements))
    ]
    rows = ((x + 2 * x[-2:])[: len(names)] + y for x, y in zip(elements, values, strict=True))
    write_table(path, _describe(suite, "mean"), [*names, "mean", "sigma"], rows)


def write_forecast(forecast: Forecast, path: PathLike) -> None:
    """Writes a forecast. The windowed multipoles come first, as in a measurement's file."""
    kinds = {"": forecast.multipoles, "_true": forecast.true, "_uncorrected": forecast.uncorrected}
    given = {kind: values for kind, values in kinds.items() if values is not None}
    names = ["k_min", "k_max", *(f"P{ell}{kind}" for kind in given for ell in forecast.ells)]
    settings = stamp("forecast") | {"r0": forecast.r0.tolist()}
    if forecast.radii.size:
        settings["advice"] = forecast.advice
    rows = np.hstack([forecast.bins, *(x.T for x in given.values())])
    write_table(path, settings, names, rows.tolist())


def write_fit(fit: Fit, path: PathLike) -> None:
    settings: dict[str, object] = {**stamp("fit"), **fit.fixed}
    for name, value in fit.parameters.items():
        settings |= {name: value, f"{name}_error": fit.errors[name]}
    settings |= {f"{name}_scatter_over_error": x for name, x in (fit.scatter or {}).items()}
    settings |= {"chi2": fit.chi2, "degrees": fit.degrees, "p_value": fit.p_value}
    rows = []
    for i, each in enumerate(fit.curves):
        columns = np.dstack([each.data, each.sigma, each.model, each.used]).reshape(-1, 4)
        elements = zip(elements_of(each.block), columns.tolist(), strict=True)
        rows += [[i] * bool(fit.others) + x + y for x, y in elements]
    variable = fit.block.statistic.result.variable
    names = ["ell", f"{variable}_min", f"{variable}_max", fit.block.symbol]
    if fit.others:
        names = ["block", "ell", "min", "max", "data"]
        settings["blocks"] = " ".join(each.block.symbol for each in fit.curves)
    write_table(path, settings, [*names, "sigma", "model", "fitted"], rows)


def write_bao_fit(fit: BaoFit, path: PathLike) -> None:
    """Writes the numbers of a BAO fit as the header, and its profile of χ² as the table."""
    settings: dict[str, object] = {**stamp("bao_fit"), "z_eff": fit.redshift}
    for name, value in fit.parameters.items():
        settings |= {name: value, f"{name}_error": fit.errors[name]}
    for key in ("correlation", "chi2", "degrees", "p_value", "significance"):
        settings[key] = getattr(fit, key)
    settings |= fit.nuisance | {"mocks": fit.suite and len(fit.suite.ids)}
    settings["mocks_at_limits"] = fit.suite and fit.suite.at_limits
    for name, numbers in fit.suite.summary.items() if fit.suite else ():
        keys = (f"mocks_{name}_{x}" for x in ("mean", "scatter", "error"))
        settings |= zip(keys, numbers, strict=True)
    columns = [*np.meshgrid(*fit.axes.values(), indexing="ij"), fit.profile]
    rows = np.column_stack([column.ravel() for column in columns]).tolist()
    write_table(path, settings, [*fit.axes, "delta_chi2"], rows)


def elements_of(block: Block) -> list[list[float]]:
    """Returns ℓ, or the slice's index, and the bin edges of each element of a data vector."""
    ells = [int(ell) for ell in block.ells]  # the multipole 022 becomes 22
    return [[ells[x[0]], *block.bins[x[1:]].ravel().tolist()] for x in block.elements]


def _describe(result: Covariance, kind: str) -> dict[str, object]:
    """Returns the header of a file that holds this `kind` of matrix or mean."""
    settings: dict[str, object] = {**stamp(kind), "source": type(result).__name__}
    settings["mocks"] = result.mocks or None
    if isinstance(result, SampleCovariance):
        settings["hartlap"] = result.hartlap if kind == "precision" else None
    if isinstance(result, TheoryCovariance):
        settings |= {
            "alpha": result.alpha,
            "sampling_noise": result.noise if result.omega else None,
        }
        settings["integrals"] = "windows" if result.windows else None
        settings["super_sample"] = None if result.super_sample is None else True
        if calibration := result.calibration:
            settings["calibration_factor"] = calibration.factor
            settings["calibration_uncertainty"] = calibration.uncertainty
            settings["enough_samples"] = calibration.enough
        if compared := result.comparison:
            settings |= {"kl": compared.divergence, "expected_kl": compared.expected_divergence}
    settings["mesh"] = any(block.mesh for block in result.blocks.values()) or None
    for index, (name, block) in enumerate(result.blocks.items()):
        settings[f"block_{index}"] = f"{name!r}: {block}"
        settings[f"block_{index}_method"] = block.method
        settings |= _catalogs(block.catalogs or {}, f"block_{index}_")
    return settings


def _catalogs(catalogs: Mapping[str, CatalogSummary], prefix: str = "") -> dict[str, object]:
    """Returns the lines of a header that describe the catalogues. `prefix` begins each key."""
    lines: dict[str, object] = {}
    for role, x in sorted(catalogs.items()):
        lines[key := prefix + role] = f"{x.name!r}, {x.size} objects, sha256 {x.fingerprint}"
        lines |= {f"{key}_{y}": getattr(x, y) for y in ("mean_value", "assignment", "axes")}
        lines |= {f"{key}_cosmology": x.cosmology, f"{key}_bitweights": x.pip}
        if x.outline and role.startswith("randoms"):
            lines[f"{key}_outline"] = "{}, radius {}, distances {}".format(*x.outline.texts)
    return lines


def write_table(
    path: PathLike,
    settings: Mapping[str, object],
    names: Sequence[str],
    rows: Iterable[Sequence[float]],
) -> None:
    """Writes the `settings` that are not None, then the column `names`, then the `rows`."""
    lines = [f"# {key} = {value}" for key, value in settings.items() if value is not None]
    lines += [f"# {' '.join(names)}"] if names else []
    lines += [" ".join(map(repr, row)) for row in rows]
    with atomic(path) as temporary:
        temporary.write_text("\n".join(lines) + "\n", encoding="ascii", errors="backslashreplace")
