"""The power spectrum as a statistic: its options, and which estimator a request gets."""

from typing import Annotated, Any, Required

from pairspec.base import Floats, InputError, positive
from pairspec.counting.options import CountOptions
from pairspec.estimators.joined import JoinedEstimator
from pairspec.estimators.joining import Joined, Like, NearRadius
from pairspec.estimators.statistic import AnyElls, KBins, Phi, R0dk, Statistic
from pairspec.estimators.windowed import LARGE_R0, Keeps, PowerEstimator, PowerSpectrum
from pairspec.estimators.xi import JoinedXi, XiEstimator
from pairspec.options import Option


class PowerOptions(CountOptions, total=False):
    k: Required[KBins]
    r0: Annotated[
        float | None,
        Option(
            "The truncation radius of the window W (Eq. 3.1), in Mpc/h. By default there is none, "
            "and the far pairs come from a mesh.",
            limits={"gt": 0},
        ),
    ]
    ells: AnyElls
    phi: Phi
    r0_dk: R0dk
    near_radius: NearRadius
    like: Like
    keep_shot_noise: Annotated[
        bool | None,
        Option(
            "Do not remove the shot noise. A lattice, as in initial conditions, has none.",
            default=False,
        ),
    ]
    keep_empty_bins: Annotated[
        bool | None,
        Option(
            "Give NaN for a bin without a mode of the box, so that the length never changes.",
            default=False,
        ),
    ]


def power_estimator(
    bins: Floats,
    ells: tuple[int, ...],
    phi: str,
    r0: float | None,
    r0_dk: float | None,
    near_radius: float | None,
    like: Any = None,
    keep_shot_noise: bool | None = False,
    keep_empty_bins: bool | None = False,
) -> PowerEstimator:
    """Returns the paper's estimator, or the one that takes its far pairs from meshes."""
    estimator: PowerEstimator
    if r0 is not None and near_radius is None and like is None:
        estimator = PowerEstimator(bins, ells, phi, r0, r0_dk)
    elif r0_dk is not None:
        raise InputError("r0_dk lowers the R0 of each bin, so it needs r0 and takes no near_radius")
    elif r0 is not None and positive(r0, "r0") < LARGE_R0:
        name = "like" if near_radius is None else "near_radius"
        raise InputError(f"{name} is for a spectrum without r0, or with r0 ≥ {LARGE_R0:g}")
    else:
        near_radius = near_radius and positive(near_radius, "near_radius")
        estimator = JoinedEstimator(bins, ells, phi, r0, near_radius, like)
    estimator.keeps = Keeps(bool(keep_shot_noise), bool(keep_empty_bins))
    return estimator


def joined_form(estimator: Any) -> Joined[Any]:
    """Returns a request for P_ℓ, its wedges or ξ_ℓ as one whose far pairs come from meshes."""
    power = getattr(estimator, "power", estimator)  # wedges are made of multipoles
    if isinstance(power, Joined):
        return power
    if isinstance(power, XiEstimator):
        return JoinedXi(power.bins, power.ells, power.phi)
    joined = JoinedEstimator(power.bins, power.ells, power.phi, power.radius, None)
    joined.keeps = power.keeps
    return joined


def _header(result: PowerSpectrum) -> dict[str, object]:
    odd = "imaginary part" if any(ell % 2 for ell in result.ells) else None
    header = {**truncation_header(result), "odd_ells": odd}
    if (modes := result.modes) is not None:
        header |= {"k_mean": result.k_mean.tolist(), "modes": modes.round(6).tolist()}
    return header


def truncation_header(result: PowerSpectrum) -> dict[str, object]:
    """Returns the lines of a text file's header that say how the spectrum is truncated."""
    r0 = result.r0.tolist() if len(set(result.r0)) > 1 else float(result.r0[0])
    header: dict[str, object] = {"r0": r0, "kept_shot_noise": result.kept_shot_noise}
    if result.near_radius is None or not (far := result.counts.far):
        return header
    meshes = {
        "k_mesh": far.join.k_mesh,
        "reach": far.join.reach,
        "k_max": far.join.k_max,
        "far_mesh_shapes": far.shapes.tolist(),
    }
    names = "near_radius", "k_exact", "phi_radius"
    return {**header, **{name: getattr(result, name) for name in names}, **meshes}


STATISTIC = Statistic(
    name="power",
    config_key="spectra",
    title="power spectrum multipoles",
    options=PowerOptions,
    estimator=power_estimator,
    result=PowerSpectrum,
    latex="P",
    plot_power=1,
    truncated=True,
    header=_header,
)
