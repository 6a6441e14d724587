"""Exports a result, its covariance and its window matrix, for use in other programs."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from pairspec.base import Floats, InputError, check_type, extra, log, warn
from pairspec.covariance import Block, Covariance
from pairspec.covariance.matrix import DOUBTFUL, correlation_of
from pairspec.estimators import Binned, CorrelationFunction, Measurement, Multipoles, PowerSpectrum
from pairspec.files import lsstypes, plain, pycorr
from pairspec.files.paths import PathLike, all_or_nothing, atomic, check_output
from pairspec.files.products import is_product
from pairspec.files.records import stamp
from pairspec.theory import WindowMatrix
from pairspec.theory.fitted_data import part_for, window_for
from pairspec.theory.xi_window import xi_window_of

SACC_SUFFIXES = (".sacc", ".fits")
EXPORT_SUFFIXES = (".h5", ".npy", *SACC_SUFFIXES, ".txt")
SACC_TYPE = "galaxy_density_pk"
TEXT_PARTS = ("data", "covariance", "window")


def export(
    result: Measurement, covariance: Covariance | None, path: PathLike, *, block: str | None = None
) -> list[Path]:
    """Writes a result for a likelihood code, with its covariance and its window matrix.

    The end of the `path` chooses the format:

    - NAME.h5 is for lsstypes, and takes P_ℓ or ξ_ℓ. It gives NAME_data.h5 and NAME_window.h5. With
      a covariance it also gives NAME_covariance.h5, and NAME.h5, the likelihood that holds all
      three.
    - NAME.npy is for pycorr, and takes a result that has histograms, such as w_p or ξ(s, μ).
    - NAME.sacc or NAME.fits is one SACC file of P_ℓ, and needs pairspec's extra `sacc`.
    - NAME.txt gives P_ℓ in NAME_data.txt, NAME_covariance.txt and NAME_window.txt.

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
    write = check_export(result, covariance, path)
    with all_or_nothing():
        return write(Path(path), block)


def check_export(
    result: Measurement, covariance: Covariance | None, path: PathLike
) -> Callable[[Path, str | None], list[Path]]:
    """Refuses a format that cannot hold the result, or returns the function that writes it.

    That function takes the `path` and the `block` of `export`.
    """
    check_type(result, "the first argument", Measurement)
    suffix = check_output(path, EXPORT_SUFFIXES)
    if isinstance(result, Binned) and suffix == ".npy" and covariance is None:
        return partial(_write_pycorr, result)
    if isinstance(result, PowerSpectrum | CorrelationFunction) and suffix == ".h5":
        return partial(_write_lsstypes, result, covariance)
    if not isinstance(result, PowerSpectrum) or suffix in (".npy", ".h5") or covariance is None:
        raise InputError(
            f"cannot export this {type(result).__name__} as {suffix}. Multipoles of P or ξ go to "
            ".h5 (lsstypes); those of P with a covariance also to .txt or .sacc; and w_p or ξ in "
            "bins, without a covariance, to .npy (pycorr)"
        )
    if suffix in SACC_SUFFIXES:
        extra("sacc")
    return partial(_write_spectrum, result, covariance)


def _write_pycorr(result: Binned, path: Path, block: str | None) -> list[Path]:
    pycorr.write(result.counts, path)
    return [path]


def _write_spectrum(
    result: PowerSpectrum, covariance: Covariance, path: Path, block: str | None
) -> list[Path]:
    """Writes one SACC file, or three tables."""
    matrix, window = _checked_part(result, covariance, block), window_for(result)
    # A likelihood needs the number of mocks to correct the inverse (Eq. 6.10). 0 means no mocks.
    notes = stamp("export") | {"mocks": covariance.mocks}
    if path.suffix.lower() in SACC_SUFFIXES:
        _write_sacc(result, matrix, window, notes, path)
        return [path]
    paths = paths_of(path)[1:]
    elements = plain.elements_of(Block.of(result))
    rows = ([*x, value] for x, value in zip(elements, result.vector.tolist(), strict=True))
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


def _write_lsstypes(
    result: PowerSpectrum | CorrelationFunction,
    covariance: Covariance | None,
    path: Path,
    block: str | None,
) -> list[Path]:
    whole, data, errors, windowed = paths_of(path)
    trees = {data: (observable := lsstypes.observable_of(result))}
    if covariance is not None:
        trees[errors] = lsstypes.covariance_of(_checked_part(result, covariance, block), observable)
    is_joined = isinstance(result, PowerSpectrum) and result.method.far
    if any(ell % 2 for ell in result.ells) and not is_joined:
        warn("these odd multipoles have no window matrix, so none is written, and no likelihood")
    else:
        window = window_for(result) if isinstance(result, PowerSpectrum) else xi_window_of(result)
        trees[windowed] = lsstypes.window_of(window, observable)
        if covariance is not None:
            trees[whole] = lsstypes.likelihood_of(observable, trees[windowed], trees[errors])
    if own := [x for x in trees if x.exists() and is_product(x)]:
        raise InputError(
            f"cannot write {own[0]}: it is a result of pairspec, so choose another name"
        )
    if covariance and covariance.mocks:
        log.info("the covariance is that of %d mocks, without Hartlap's factor", covariance.mocks)
    for each, tree in trees.items():
        lsstypes.write(tree, each)
    return list(trees)


def _theory_points(window: WindowMatrix) -> tuple[Floats, Floats]:
    """Returns ℓ and k for each column of the window matrix."""
    return np.repeat(window.theory_ells, len(window.k)), np.tile(window.k, len(window.theory_ells))


def _write_sacc(
    result: PowerSpectrum,
    matrix: Floats,
    window: WindowMatrix,
    notes: dict[str, str | int],
    path: PathLike,
) -> None:
    sacc = extra("sacc")
    file, tracers = sacc.Sacc(), ("data", "data2" if result.counts.is_cross else "data")
    for name in dict.fromkeys(tracers):
        file.add_tracer("Misc", name)
    file.metadata.update(notes, theory_ells=",".join(map(str, window.theory_ells)))
    bandpowers = sacc.BandpowerWindow(_theory_points(window)[1], window.matrix.T)
    for index, (i, a) in enumerate(np.ndindex(result.multipoles.shape)):
        low, high = result.bins[a]
        tags = {"ell": result.ells[i], "k": result.k[a], "k_min": low, "k_max": high}
        value = result.multipoles[i, a]
        file.add_data_point(SACC_TYPE, tracers, value, window=bandpowers, window_ind=index, **tags)
    file.add_covariance(matrix)
    with atomic(path) as temporary:
        file.save_fits(str(temporary))
