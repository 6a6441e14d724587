"""The bispectrum as a statistic: its options, and which estimator a request gets."""

from typing import Annotated, Any, Required

from pairspec.base import Floats, InputError
from pairspec.bins import Ells, as_bispectrum_ells, as_multipoles
from pairspec.counting.options import CountOptions
from pairspec.estimators.bispectrum import Bispectrum, BispectrumEstimator
from pairspec.estimators.mesh_bispectrum import MeshBispectrumEstimator
from pairspec.estimators.statistic import KBins, Phi, Statistic
from pairspec.options import Option
from pairspec.plan import rules


class BispectrumOptions(CountOptions, total=False):
    k: Required[KBins]
    r0: Annotated[
        float | None,
        Option(
            "Count the triples within this truncation radius, in Mpc/h. By default there is none, "
            "and the bispectrum comes from a mesh.",
            limits={"gt": 0},
        ),
    ]
    multipoles: Annotated[
        Ells | list[str] | None,
        Option(
            "The multipoles of Sugiyama et al., each as the three digits ℓ1, ℓ2 and L. Without r0 "
            "the default is 000,202.",
            "NAMES",
            parse=lambda given: None if given is None else as_multipoles(given),
        ),
    ]
    ells: Annotated[
        Ells | None,
        Option(
            "In place of multipoles, the isotropic B_ℓ. With r0 the default is 0,1,2,3,4, and ℓ "
            "may reach 10. For triangles they are about the line of sight, and the default is 0,2.",
            parse=lambda given: None if given is None else as_bispectrum_ells(given),
        ),
    ]
    diagonal: Annotated[bool | None, Option("Give only the bins with k1 = k2.", default=False)]
    triangles: Annotated[
        bool | None,
        Option("Without r0, give Scoccimarro's bins in all three sides.", default=False),
    ]
    phi: Phi


def bispectrum_estimator(
    bins: Floats,
    r0: float | None,
    multipoles: tuple[str, ...] | None,
    ells: tuple[int, ...] | None,
    diagonal: bool | None,
    triangles: bool | None,
    phi: str,
) -> Any:
    """Returns the estimator that counts triples, or the one that takes them from a mesh."""
    if multipoles and ells:
        raise InputError("give multipoles or ells, and not both: B_ℓ is the multipole ℓℓ0")
    if triangles and (r0 is not None or multipoles or diagonal):
        raise InputError("triangles come from a mesh, and take no r0, multipoles or diagonal")
    given: Any = multipoles or ells
    if r0 is not None:
        return BispectrumEstimator(bins, given or (0, 1, 2, 3, 4), phi, r0, bool(diagonal))
    default = (0, 2) if triangles else ("000", "202")
    return MeshBispectrumEstimator(bins, given or default, bool(diagonal), bool(triangles))


STATISTIC = Statistic(
    name="bispectrum",
    config_key="bispectra",
    title="bispectrum multipoles",
    options=BispectrumOptions,
    estimator=bispectrum_estimator,
    result=Bispectrum,
    latex="B",
    plot_unit=r"h^{-4}\,\mathrm{Mpc}^4",
    points=3,
    may_have=rules.MESH_TRIPLES,
    truncated=True,
    header=lambda result: result.header,
)
