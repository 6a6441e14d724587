"""Exports a result, its covariance and its window matrix, for use in other programs."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Unpack

import numpy as np

from pairspec.base import Floats, InputError, check_type, extra, log, warn
from pairspec.covariance import Block, Covariance
from pairspec.estimators import Binned, Measurement, PowerSpectrum
from pairspec.estimators.measurement import edge_names
from pairspec.files import lsstypes, plain, pycorr
from pairspec.files.likelihoods import AnyBispectrum, Exported, JointLikelihood
from pairspec.files.paths import PathLike, all_or_nothing, atomic, check_output
from pairspec.files.products import is_product
from pairspec.files.records import stamp
from pairspec.harmonics import degrees_of
from pairspec.options import Option, with_options
from pairspec.plan import rules
from pairspec.theory import BispectrumWindow, WindowMatrix
from pairspec.theory.result_window import Fitted, WindowOptions

SACC_SUFFIXES = (".sacc", ".fits")
EXPORT_SUFFIXES = (".h5", ".npy", *SACC_SUFFIXES, ".txt")
SACC_TYPE = "galaxy_density_pk"
TEXT_PARTS = ("data", "covariance", "window")


@with_options
def export(
    result: Measurement | Sequence[Measurement],
    covariance: Covariance | None,
    path: PathLike,
    *,
    block: str | Sequence[str] | None = None,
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

    - NAME.h5 is for lsstypes, and takes P_ℓ, ξ_ℓ or B. It gives NAME_data.h5 and NAME_window.h5.
      With a covariance it also gives NAME_covariance.h5, and NAME.h5, the likelihood that holds
      all three.
    - NAME.npy is for pycorr, and takes a result that has histograms, such as w_p or ξ(s, μ).
    - NAME.sacc or NAME.fits is one SACC file of P_ℓ, and needs pairspec's extra `sacc`.
    - NAME.txt gives P_ℓ or B in NAME_data.txt, NAME_covariance.txt and NAME_window.txt.

    In every format the window matrix times a model is the mean of the data. So the data lack the
    `offset` of a radial constraint, and the covariance holds the `templates` of a short window.

    Args:
        result: The result. For lsstypes and text it may be a list, such as P and B together.
        covariance: A covariance that has the bins, multipoles and R0 of `result`. It may be None
            for lsstypes, and must be None for pycorr.
        path: The file.
        block: The name of the block of a joint covariance that belongs to `result`. It is needed
            only if several blocks have the same bins. For a list of results it is a list.

    Returns:
        The paths of the files that were written.
    """
    results: Any = [result] if isinstance(result, Measurement) else result
    suffix = check_export(results, covariance, path)
    if isinstance(results[0], Binned):
        pycorr.write(results[0].counts, path)
        return [Path(path)]
    blocks: Any = [block] if isinstance(block, str) else block or [None] * len(results)
    if len(blocks) != len(results):
        raise InputError(f"name one block for each of the {len(results)} results")
    if options.get("short_window") is None:
        options["short_window"] = suffix == ".h5"
    likelihood = JointLikelihood.of(results, covariance, blocks, redshift, options)
    is_spectrum = len(results) == 1 and isinstance(results[0], PowerSpectrum)
    write = (
        _write_lsstypes if suffix == ".h5" else _write_spectrum if is_spectrum else _write_tables
    )
    with all_or_nothing():
        return write(likelihood, Path(path))


def check_export(
    results: Sequence[Measurement], covariance: Covariance | None, path: PathLike
) -> str:
    """Refuses a format that cannot hold the results, or returns the suffix of the `path`."""
    for result in results if isinstance(results, list | tuple) and results else [results]:
        check_type(result, "the first argument", Measurement)
    suffix, is_alone = check_output(path, EXPORT_SUFFIXES), len(results) == 1
    kinds: Any = {".npy": Binned, ".h5": Exported, ".txt": PowerSpectrum | AnyBispectrum}
    is_possible = all(isinstance(x, kinds.get(suffix, PowerSpectrum)) for x in results)
    is_possible &= suffix == ".h5" or (covariance is None) == (suffix == ".npy")
    if not (is_possible and (is_alone or suffix in (".h5", ".txt"))):
        raise InputError(
            f"cannot export this {' and '.join(type(x).__name__ for x in results)} as {suffix}. "
            "Multipoles of P, ξ and B go to .h5 (lsstypes); those of P and B with a covariance "
            "also to .txt, and of one P to .sacc; and w_p or ξ in bins, without a covariance, to "
            ".npy (pycorr)"
        )
    if suffix in SACC_SUFFIXES:
        extra("sacc")
    return suffix


def _write_spectrum(likelihood: JointLikelihood, path: Path) -> list[Path]:
    """Writes one SACC file, or three tables."""
    ((result, vector, window, notes),), matrix = likelihood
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


def _write_tables(likelihood: JointLikelihood, path: Path) -> list[Path]:
    """Writes three tables of a bispectrum, or of several results. Each row names its multipole."""
    from scipy.linalg import block_diag  # slow to import

    (parts, matrix), paths = likelihood, paths_of(path)[1:]
    assert matrix is not None
    notes: dict[str, Any] = stamp("export") | {"mocks": parts[0].notes["mocks"]}
    data, theory = [], []
    for index, (result, vector, window, own) in enumerate(parts):
        notes[f"block_{index}"] = block = Block.of(result)
        notes |= {f"block_{index}_{name}": value for name, value in own.items() if name != "mocks"}
        for (ell, *bins), value in zip(block.elements, vector.tolist(), strict=True):
            ell, edges = block.ells[ell], block.bins[(bins + 2 * bins[-1:])[:3]].ravel().tolist()
            data.append(
                [index, *(degrees_of(ell) if len(bins) == 2 else (0, 0, ell)), *edges, value]
            )
        if isinstance(window, BispectrumWindow):
            nodes = itertools.product(window.theory_ells.tolist(), *[window.k.tolist()] * 2)
            theory += [[index, *degrees, k1, k2] for degrees, k1, k2 in nodes]
        elif isinstance(window, WindowMatrix):
            each = zip(*(x.tolist() for x in _theory_points(window)), strict=True)
            theory += [[index, 0, 0, ell, k, k] for ell, k in each]
    names = ["block", "ell1", "ell2", "L"]
    plain.write_table(paths[0], notes, [*names, *edge_names("k1", "k2", "k3"), "value"], data)
    plain.write_table(paths[1], notes, [], matrix.tolist())
    # A block without a window has no columns, so its rows of the matrix are zero.
    blocks = (x.window.matrix if x.window else np.empty((len(x.vector), 0)) for x in parts)
    rows = (x + y.tolist() for x, y in zip(theory, block_diag(*blocks).T, strict=True))
    weights = (f"weight_{i}" for i in range(len(matrix)))
    plain.write_table(paths[2], notes, [*names, "k1", "k2", *weights], rows)
    return paths


def paths_of(path: PathLike) -> list[Path]:
    """Returns `path`, and then the paths of the `TEXT_PARTS` that go with it."""
    return [Path(path), *(Path(path).with_stem(f"{Path(path).stem}_{x}") for x in TEXT_PARTS)]


def _write_lsstypes(likelihood: JointLikelihood, path: Path) -> list[Path]:
    (parts, matrix), (whole, data, errors, windowed) = likelihood, paths_of(path)
    each, notes = (
        [lsstypes.observable_of(x.result, x.vector, x.notes) for x in parts],
        parts[0].notes,
    )
    trees = {data: (observable := lsstypes.together(each))}
    if matrix is not None:
        trees[errors] = lsstypes.covariance_of(matrix, observable, notes["mocks"])
    if any(x.window is None and isinstance(x.result, Fitted) for x in parts):
        warn("these odd multipoles have no window matrix, so none is written, and no likelihood")
    if len(windows := [x.window for x in parts if x.window]) == len(parts):
        trees[windowed] = lsstypes.window_of(windows, each)
        if matrix is not None:
            trees[whole] = lsstypes.likelihood_of(observable, trees[windowed], trees[errors])
        elif any(len(x.templates) for x in parts):
            warn(
                f"the window in {windowed} is right only with its `templates` T: add TᵀT to your "
                "covariance, or export the covariance too, or export the full window"
            )
    if own := [x for x in trees if x.exists() and is_product(x)]:
        raise InputError(
            f"cannot write {own[0]}: it is a result of pairspec, so choose another name"
        )
    if any(isinstance(x.result, Fitted) and "shot_noise" not in x.notes for x in parts):
        warn("this result is too old to know its shot noise, which models need: measure it again")
    if "z_eff" not in notes:
        log.info("this result has no redshift. If your model needs one, give --redshift")
    if notes.get("mocks"):
        log.info("the covariance is that of %d mocks, without Hartlap's factor", notes["mocks"])
    for file, tree in trees.items():
        lsstypes.write(tree, file)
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
