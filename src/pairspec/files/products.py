"""Saves and loads products. A .h5 file mirrors the product's fields; see docs/formats.md."""

from pathlib import Path
from typing import Any, TypeAlias, TypeVar, overload

import h5py

from pairspec.base import InputError
from pairspec.counting import AngularWeights, BinnedCounts, PairCounts, TripleCounts
from pairspec.counting.mesh_triples import MeshTriples
from pairspec.covariance import Covariance, JackknifeCovariance, SampleCovariance, TheoryCovariance
from pairspec.covariance.given import GivenCovariance
from pairspec.covariance.omega import Omega
from pairspec.covariance.windows.functions import RegionWindows
from pairspec.estimators import STATISTICS, Measurement, MeshBispectrum, SurveyCorrection
from pairspec.estimators.multipoles import Multipoles
from pairspec.estimators.three_point import ThreePoint
from pairspec.files import plain, records
from pairspec.files.angular_files import write_upweights
from pairspec.files.paths import PathLike, check_output, reading
from pairspec.theory import BaoFit, BispectrumWindow, Fit, Forecast, WindowMatrix, XiWindow

Product: TypeAlias = (
    Measurement
    | PairCounts
    | BinnedCounts
    | XiWindow
    | TripleCounts
    | MeshTriples
    | SurveyCorrection
    | Covariance
    | Omega
    | RegionWindows
    | WindowMatrix
    | BispectrumWindow
    | Forecast
    | Fit
    | BaoFit
)
_KINDS: dict[str, type[Product]] = {
    **{name: statistic.result for name, statistic in STATISTICS.items()},
    "mesh_bispectrum": MeshBispectrum,
    "counts": PairCounts,
    "mesh_triples": MeshTriples,
    "histograms": BinnedCounts,
    "xi_window": XiWindow,
    "triples": TripleCounts,
    "correction": SurveyCorrection,
    "sample_covariance": SampleCovariance,
    "theory_covariance": TheoryCovariance,
    "jackknife_covariance": JackknifeCovariance,
    "given_covariance": GivenCovariance,
    "omega": Omega,
    "region_windows": RegionWindows,
    "window": WindowMatrix,
    "bispectrum_window": BispectrumWindow,
    "forecast": Forecast,
    "fit": Fit,
    "bao_fit": BaoFit,
}
RESULT_SUFFIXES = (".h5", ".txt")
Kind = TypeVar("Kind")


def save(product: Product | AngularWeights, path: PathLike) -> None:
    """Writes the whole product to a .h5 file, or its main table to a .txt file.

    Angular upweights are only a table, and so need .txt.
    """
    if isinstance(product, AngularWeights):
        check_output(path, [".txt"])
        write_upweights(product, path)
        return
    kind = next((kind for kind, cls in _KINDS.items() if isinstance(product, cls)), None)
    if kind is None:
        raise TypeError(f"save takes a result and then a path, not a {type(product).__name__}")
    has_text = isinstance(product, Measurement | Covariance | Forecast | Fit | BaoFit)
    if check_output(path, RESULT_SUFFIXES if has_text else [".h5"]) == ".h5":
        with records.creating(path, kind) as file:
            records.write(file, product)
    elif isinstance(product, Measurement):
        plain.write_result(product, path)
    elif isinstance(product, Covariance):
        plain.write_matrix(product, path, "covariance")
    elif isinstance(product, Forecast):
        plain.write_forecast(product, path)
    elif isinstance(product, Fit):
        plain.write_fit(product, path)
    elif isinstance(product, BaoFit):
        plain.write_bao_fit(product, path)


@overload
def load(path: PathLike) -> Product: ...
@overload
def load(path: PathLike, kind: type[Kind]) -> Kind: ...
def load(path: PathLike, kind: type[Any] = object) -> Any:
    """Opens a .h5 file that `save` or the workflow wrote. With `kind`, it must be of that class."""
    with reading(path):
        if Path(path).stat() and not is_product(path):
            hint = ". A text file holds only the numbers: give the .h5 file of the same result"
            hint *= Path(path).suffix == ".txt"
            raise InputError(f"{path} is not a .h5 result of pairspec{hint}")
        with records.open_hdf5(path) as file:
            if (version := file.attrs["format_version"]) > records.FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}: upgrade pairspec to read it"
                )
            if (stored := _KINDS.get(file.attrs["pairspec_product"])) is None:
                raise InputError(f"{path} is a working file of the workflow, not a result")
            if not issubclass(stored, kind):
                hint = ""
                if stored is PairCounts and issubclass(kind, Measurement):
                    hint = f". Make one from these counts, as in: pairspec power {path} --k BINS"
                elif issubclass(stored, Measurement) and kind is TheoryCovariance:
                    hint = f". Give the catalogues instead, with --like {path}"
                elif issubclass(stored, ThreePoint) and kind is Multipoles:
                    hint = (
                        ". pairspec has no model of triples: export them, for another code to fit"
                    )
                raise InputError(f"{path} holds a {stored.__name__}, not a {kind.__name__}{hint}")
            return records.read(file, stored)


def is_product(path: PathLike) -> bool:
    """Returns whether the file is a stored product, and not a catalogue."""
    with reading(path):
        if not h5py.is_hdf5(path):
            return False
        with records.open_hdf5(path) as file:
            return bool(file.attrs.get("pairspec_product", "catalog") != "catalog")
