"""Exports a result, its covariance and its window matrix, for use in other programs."""

from pathlib import Path
from typing import Annotated, Any, NamedTuple, Unpack

import numpy as np

from pairspec.base import Floats, InputError, check_type, extra, log, positive, warn
from pairspec.covariance import Block, Covariance
from pairspec.covariance.matrix import DOUBTFUL, correlation_of
from pairspec.estimators import Binned, Measurement, Multipoles, PowerSpectrum
from pairspec.files import lsstypes, plain, pycorr
from pairspec.files.paths import PathLike, all_or_nothing, atomic, check_output
from pairspec.files.products import is_product
from pairspec.files.records import stamp
from pairspec.options import Option, with_options
from pairspec.plan import rules
from pairspec.theory import WindowMatrix
from pairspec.theory.fitted_data import part_for
from pairspec.theory.result_window import Fitted, Window, WindowOptions, window_for

SACC_SUFFIXES = (".sacc", ".fits")
EXPORT_SUFFIXES = (".h5", ".npy", *SACC_SUFFIXES, ".txt")
SACC_TYPE = "galaxy_density_pk"
TEXT_PARTS = ("data", "covariance", "window")


@with_options
def export(
    result: Measurement,
    covariance: Covariance | None,
    path: PathLike,
    *,
    block: str | None = None,
    redshift: Annotated[
        float | None,
        Option(
            "The redshift to export. By default the effective one, which a box lacks.",
            limits={"ge": 0},
        ),
    ] = None,
    **options: Unpack[WindowOptions],
) -> list[Path]:
    """Writes a result for a likelihood code, with its covariance and its window matrix.

    The end of the `path` chooses the format:

    - NAME.h5 is for lsstypes, and takes P_ℓ or ξ_ℓ. It gives NAME_data.h5 and NAME_window.h5. With
      a covariance it also gives NAME_covariance.h5, and NAME.h5, the likelihood that holds all
      three.
    - NAME.npy is for pycorr, and takes a result that has histograms, such as w_p or ξ(s, μ).
    - NAME.sacc or NAME.fits is one SACC file of P_ℓ, and needs pairspec's extra `sacc`.
    - NAME.txt gives P_ℓ in NAME_data.txt, NAME_covariance.txt and NAME_window.txt.

    In every format the window matrix times a model is the mean of the data. So the data lack the
    `offset` of a radial constraint, and the covariance holds the `templates` of a short window.

    Args:
        result: The result.
        covariance: A covariance that has the bins, multipoles and R0 of `result`. It may be None
            for lsstypes, and must be None for pycorr.
        path: The file.
        block: The name of the block of a joint covariance that belongs to `result`. It is needed
            only if several blocks have the same bins.

    Returns:
        The paths of the files that were written.
    """
    suffix = check_export(result, covariance, path)
    if isinstance(result, Binned):
        pycorr.write(result.counts, path)
        return [Path(path)]
    assert isinstance(result, Fitted)
    if options.get("short_window") is None:
        options["short_window"] = suffix == ".h5"
    likelihood = _Likelihood.of(result, covariance, block, redshift, options)
    with all_or_nothing():
        return (_write_lsstypes if suffix == ".h5" else _write_spectrum)(likelihood, Path(path))


def check_export(result: Measurement, covariance: Covariance | None, path: PathLike) -> str:
    """Refuses a format that cannot hold the result, or returns the suffix of the `path`."""
    check_type(result, "the first argument", Measurement)
    suffix = check_output(path, EXPORT_SUFFIXES)
    is_possible = {
        ".npy": isinstance(result, Binned) and covariance is None,
        ".h5": isinstance(result, Fitted),
    }
    if not is_possible.get(suffix, isinstance(result, PowerSpectrum) and covariance is not None):
        raise InputError(
            f"cannot export this {type(result).__name__} as {suffix}. Multipoles of P or ξ go to "
            ".h5 (lsstypes); those of P with a covariance also to .txt or .sacc; and w_p or ξ in "
            "bins, without a covariance, to .npy (pycorr)"
        )
    if suffix in SACC_SUFFIXES:
        extra("sacc")
    return suffix


class _Likelihood(NamedTuple):
    """A result, in the form in which the `window` times a model is the mean of the `vector`.

    So the window's offset is taken from the vector, and its templates are in the `matrix`.
    """

    result: Fitted
    vector: Floats
    matrix: Floats | None
    window: Window | None
    notes: dict[str, Any]

    @classmethod
    def of(
        cls,
        result: Fitted,
        covariance: Covariance | None,
        block: str | None,
        redshift: float | None,
        options: WindowOptions,
    ) -> "_Likelihood":
        matrix = None if covariance is None else _checked_part(result, covariance, block)
        notes: dict[str, Any] = plain.sample_notes(result)
        if redshift is not None:
            notes["z_eff"] = positive(redshift, "redshift", or_zero=True)
        if covariance:  # a likelihood needs it to correct the inverse (Eq. 6.10); 0 means no mocks
            notes["mocks"] = covariance.mocks
        is_joined = isinstance(result, PowerSpectrum) and result.method.far
        if any(ell % 2 for ell in result.ells) and not is_joined:
            return cls(result, result.vector, matrix, None, notes)
        window = window_for(result, **options)
        if matrix is not None and window.templates is not None:
            matrix = matrix + window.templates.T @ window.templates
        offset = getattr(window, "offset", None)
        return cls(result, result.vector - (0 if offset is None else offset), matrix, window, notes)


def _write_spectrum(likelihood: _Likelihood, path: Path) -> list[Path]:
    """Writes one SACC file, or three tables."""
    result, vector, matrix, window, notes = likelihood
    if window is None:
        rules.check({rules.ODD, rules.WINDOW})
    assert isinstance(result, PowerSpectrum)
    assert isinstance(window, WindowMatrix)
    assert matrix is not None
    others = plain.window_notes(window)
    if result.modes is not None:
        others |= {"k_mean": result.k_mean, "modes": result.modes}
    notes = stamp("export") | notes | {x: np.asarray(y).tolist() for x, y in others.items()}
    if path.suffix.lower() in SACC_SUFFIXES:
        _write_sacc(result, vector, matrix, window, notes, path)
        return [path]
    paths = paths_of(path)[1:]
    elements = plain.elements_of(Block.of(result))
    rows = ([*x, value] for x, value in zip(elements, vector.tolist(), strict=True))
    plain.write_table(paths[0], notes, ["ell", "k_min", "k_max", "P"], rows)
    plain.write_table(paths[1], notes, [], matrix.tolist())
    names = ["ell", "k", *(f"weight_{i}" for i in range(len(matrix)))]
    weights = np.column_stack([*_theory_points(window), window.matrix.T])
    plain.write_table(paths[2], notes, names, weights.tolist())
    return paths


def _checked_part(result: Multipoles, covariance: Covariance, block: str | None) -> Floats:
    """Returns the result's part of the covariance, with a warning if it cannot be inverted."""
    matrix = part_for(result, covariance, block)
    if (least := np.linalg.eigvalsh(correlation_of(matrix))[0]) < DOUBTFUL:
        cause, mocks = "the bins repeat each other: use wider ones", covariance.mocks
        if 0 < mocks < 1.1 * len(matrix) + 2:
            cause = f"{mocks} mocks are too few for {len(matrix)} bins"
        warn(
            "this covariance is singular or nearly so, and a likelihood with it may be wrong. The "
            f"least eigenvalue of its correlation matrix is {least:.1g}, because {cause}"
        )
    return matrix


def paths_of(path: PathLike) -> list[Path]:
    """Returns `path`, and then the paths of the `TEXT_PARTS` that go with it."""
    return [Path(path), *(Path(path).with_stem(f"{Path(path).stem}_{x}") for x in TEXT_PARTS)]


def _write_lsstypes(likelihood: _Likelihood, path: Path) -> list[Path]:
    result, vector, matrix, window, notes = likelihood
    whole, data, errors, windowed = paths_of(path)
    trees = {data: (observable := lsstypes.observable_of(result, vector, notes))}
    if matrix is not None:
        trees[errors] = lsstypes.covariance_of(matrix, observable, notes["mocks"])
    if window is None:
        warn("these odd multipoles have no window matrix, so none is written, and no likelihood")
    else:
        trees[windowed] = lsstypes.window_of(window, observable)
        if matrix is not None:
            trees[whole] = lsstypes.likelihood_of(observable, trees[windowed], trees[errors])
        elif window.templates is not None:
            warn(
                f"the window in {windowed} is right only with its `templates` T: add TᵀT to your "
                "covariance, or export the covariance too, or export the full window"
            )
    if own := [x for x in trees if x.exists() and is_product(x)]:
        raise InputError(
            f"cannot write {own[0]}: it is a result of pairspec, so choose another name"
        )
    if "shot_noise" not in notes:
        warn("this result is too old to know its shot noise, which models need: measure it again")
    if "z_eff" not in notes:
        log.info("this result has no redshift. If your model needs one, give --redshift")
    if notes.get("mocks"):
        log.info("the covariance is that of %d mocks, without Hartlap's factor", notes["mocks"])
    for each, tree in trees.items():
        lsstypes.write(tree, each)
    return list(trees)


def _theory_points(window: WindowMatrix) -> tuple[Floats, Floats]:
    """Returns ℓ and k for each column of the window matrix."""
    return np.repeat(window.theory_ells, len(window.k)), np.tile(window.k, len(window.theory_ells))


def _write_sacc(
    result: PowerSpectrum,
    vector: Floats,
    matrix: Floats,
    window: WindowMatrix,
    notes: dict[str, Any],
    path: PathLike,
) -> None:
    sacc = extra("sacc")
    file, tracers = sacc.Sacc(), ("data", "data2" if result.counts.is_cross else "data")
    for name in dict.fromkeys(tracers):
        file.add_tracer("Misc", name)
    texts = {name: str(x) if isinstance(x, list) else x for name, x in notes.items()}
    file.metadata.update(texts, theory_ells=",".join(map(str, window.theory_ells)))
    bandpowers = sacc.BandpowerWindow(_theory_points(window)[1], window.matrix.T)
    for index, (i, a) in enumerate(np.ndindex(result.multipoles.shape)):
        low, high = result.bins[a]
        tags = {"ell": result.ells[i], "k": result.k[a], "k_min": low, "k_max": high}
        value = vector[index]
        file.add_data_point(SACC_TYPE, tracers, value, window=bandpowers, window_ind=index, **tags)
    file.add_covariance(matrix)
    with atomic(path) as temporary:
        file.save_fits(str(temporary))
