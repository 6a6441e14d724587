"""The galaxy power spectrum at every scale, from pair counts (Philcox & Eisenstein 2020).

The names below, those of `pairspec.mocks` and `pairspec.workflow.SNAKEFILE` are public.
"""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pairspec import mocks
    from pairspec._core import __version__
    from pairspec.api import (
        BoxField,
        angular_upweights,
        bispectrum,
        correlation_function,
        forecast,
        jackknife_covariance,
        power_spectrum,
        power_wedges,
        projected_correlation,
        reconstruct,
        theory_covariance,
        three_point_function,
        window_matrix,
        xi_rppi,
        xi_smu,
        xi_wedges,
    )
    from pairspec.base import InputError, PairspecWarning
    from pairspec.catalog import BitWeights, Catalog, Cosmology
    from pairspec.counting import AngularWeights, BinnedCounts, PairCounts, instruction_sets
    from pairspec.covariance import (
        JackknifeCovariance,
        SampleCovariance,
        TheoryCovariance,
        sample_covariance,
    )
    from pairspec.estimators import (
        Bispectrum,
        CorrelationFunction,
        MeshBispectrum,
        PowerSpectrum,
        PowerWedges,
        ProjectedCorrelation,
        SurveyCorrection,
        ThreePointFunction,
        XiRpPi,
        XiSMu,
        XiWedges,
    )
    from pairspec.files import (
        export,
        load,
        read_catalog,
        read_covariance,
        read_matter_power,
        save,
        write_catalog,
    )
    from pairspec.plan.regions import combine_regions
    from pairspec.plots import plot
    from pairspec.theory import (
        BaoFit,
        BispectrumWindow,
        Fit,
        Forecast,
        MatterPower,
        WindowMatrix,
        XiWindow,
        fit_bao,
        fit_model,
        power_to_xi,
        xi_to_power,
    )

__all__ = [
    "AngularWeights",
    "BaoFit",
    "BinnedCounts",
    "Bispectrum",
    "BispectrumWindow",
    "BitWeights",
    "BoxField",
    "Catalog",
    "CorrelationFunction",
    "Cosmology",
    "Fit",
    "Forecast",
    "InputError",
    "JackknifeCovariance",
    "MatterPower",
    "MeshBispectrum",
    "PairCounts",
    "PairspecWarning",
    "PowerSpectrum",
    "PowerWedges",
    "ProjectedCorrelation",
    "SampleCovariance",
    "SurveyCorrection",
    "TheoryCovariance",
    "ThreePointFunction",
    "WindowMatrix",
    "XiRpPi",
    "XiSMu",
    "XiWedges",
    "XiWindow",
    "__version__",
    "angular_upweights",
    "bispectrum",
    "combine_regions",
    "correlation_function",
    "export",
    "fit_bao",
    "fit_model",
    "forecast",
    "instruction_sets",
    "jackknife_covariance",
    "load",
    "mocks",
    "plot",
    "power_spectrum",
    "power_to_xi",
    "power_wedges",
    "projected_correlation",
    "read_catalog",
    "read_covariance",
    "read_matter_power",
    "reconstruct",
    "sample_covariance",
    "save",
    "theory_covariance",
    "three_point_function",
    "window_matrix",
    "write_catalog",
    "xi_rppi",
    "xi_smu",
    "xi_to_power",
    "xi_wedges",
]

# The modules in which a public name is looked for. Those that are quick to import come first.
_HOMES = ["_core", "base", "catalog", "counting", "plan.regions", "estimators", "covariance"]
_HOMES += ["files", "api", "theory", "plots"]


def __getattr__(name: str) -> Any:
    """Imports a name on its first use, since a workflow starts thousands of short processes."""
    if name == "mocks":
        return import_module("pairspec.mocks")
    for home in _HOMES if name in __all__ else ():
        found = vars(import_module(f"pairspec.{home}")).get(name)
        if found is not None and not isinstance(found, ModuleType):
            return found
    raise AttributeError(f"module 'pairspec' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
