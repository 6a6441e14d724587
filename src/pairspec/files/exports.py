"""Exports a power spectrum, its covariance and its window matrix, for use in other programs."""

from pathlib import Path

import numpy as np

from pairspec.base import Floats, extra
from pairspec.covariance import Block, Covariance, SampleCovariance
from pairspec.estimators import PowerSpectrum
from pairspec.files import plain
from pairspec.files.paths import PathLike, atomic, check_output
from pairspec.files.records import stamp
from pairspec.theory import WindowMatrix
from pairspec.theory.fit import part_for, window_for

SACC_SUFFIXES = (".sacc", ".fits")
SACC_TYPE = "galaxy_density_pk"
TEXT_PARTS = ("data", "covariance", "window")


def export(
    result: PowerSpectrum, covariance: Covariance, path: PathLike, *, block: str | None = None
) -> list[Path]:
    """Writes a power spectrum, its covariance and its window matrix for a likelihood code.

    Args:
        result: The power spectrum.
        covariance: A covariance that has the bins, multipoles and R0 of `result`.
        path: A name that ends in .sacc or .fits gives one SACC file, and needs pairspec's extra
            `sacc`. NAME.txt gives three text files: NAME_data.txt, NAME_covariance.txt and
            NAME_window.txt.
        block: The name of the block of a joint covariance that belongs to `result`. It is needed
            only if several blocks have the same bins.

    Returns:
        The paths of the files that were written.
    """
    suffix = check_output(path, (*SACC_SUFFIXES, ".txt"))
    matrix, window = part_for(result, covariance, block), window_for(result)
    # A likelihood needs the number of mocks to correct the inverse (Eq. 6.10). 0 means no mocks.
    notes = stamp("export") | {
        "mocks": len(covariance.ids) if isinstance(covariance, SampleCovariance) else 0
    }
    if suffix in SACC_SUFFIXES:
        _write_sacc(result, matrix, window, notes, path)
        return [Path(path)]
    paths = [Path(path).with_stem(f"{Path(path).stem}_{part}") for part in TEXT_PARTS]
    elements = plain.elements_of(Block.of(result))
    rows = (
        [*element, value] for element, value in zip(elements, result.vector.tolist(), strict=True)
    )
    plain.write_table(paths[0], notes, ["ell", "k_min", "k_max", "P"], rows)
    plain.write_table(paths[1], notes, [], matrix.tolist())
    names = ["ell", "k", *(f"weight_{i}" for i in range(len(matrix)))]
    plain.write_table(
        paths[2], notes, names, np.column_stack([*_theory_points(window), window.matrix.T]).tolist()
    )
    return paths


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
        tags = {
            "ell": result.ells[i],
            "k": result.k[a],
            "k_min": result.bins[a, 0],
            "k_max": result.bins[a, 1],
        }
        value = result.multipoles[i, a]
        file.add_data_point(SACC_TYPE, tracers, value, window=bandpowers, window_ind=index, **tags)
    file.add_covariance(matrix)
    with atomic(path) as temporary:
        file.save_fits(str(temporary))
