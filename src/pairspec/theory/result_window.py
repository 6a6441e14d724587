"""The window matrix of a measured result, and the options that change it."""

from typing import Annotated, TypeAlias, TypedDict, overload

import numpy as np

from pairspec.base import InputError, log, warn
from pairspec.estimators import CorrelationFunction, PowerEstimator, PowerSpectrum
from pairspec.estimators.layers import layers_of
from pairspec.options import Option
from pairspec.theory.joined_window import joined_window
from pairspec.theory.radial_constraint import constrained_ends, with_radial_constraint
from pairspec.theory.short_window import shortened
from pairspec.theory.window_matrix import Mixing, WindowMatrix, window_of
from pairspec.theory.xi_window import XiWindow, xi_window_of

Fitted: TypeAlias = PowerSpectrum | CorrelationFunction
Window: TypeAlias = WindowMatrix | XiWindow


class WindowOptions(TypedDict, total=False):
    """Each of these is a keyword, a flag, and a key of a config's `window`."""

    short_window: Annotated[
        bool | None,
        Option(
            "Whether the window takes only ℓ ≤ 4 and k ≤ 0.35, with templates for the rest. By "
            "default only lsstypes files have this short window.",
            opposite="full_window",
        ),
    ]
    radial_constraint: Annotated[
        bool | None,
        Option(
            "Whether the window of P has the radial integral constraint. By default it does if "
            "the randoms have the data's distances.",
            opposite="no_radial_constraint",
        ),
    ]


@overload
def window_for(
    result: PowerSpectrum, short_window: bool | None = ..., radial_constraint: bool | None = ...
) -> WindowMatrix: ...
@overload
def window_for(
    result: Fitted, short_window: bool | None = ..., radial_constraint: bool | None = ...
) -> Window: ...
def window_for(
    result: Fitted, short_window: bool | None = None, radial_constraint: bool | None = None
) -> Window:
    """Returns the window matrix of a measured P or ξ. The options are the `WindowOptions`.

    If the result was measured without Φ, the matrix includes the survey's geometry (Eq. 4.4).
    """
    if np.isnan(result.multipoles).any():
        raise InputError(
            "this result has bins without a mode, which no window matrix can describe: bin its "
            "counts again without keep_empty_bins"
        )
    if isinstance(result, CorrelationFunction):
        if radial_constraint:
            warn("the window of ξ has no radial constraint: only that of P gets it")
        of_xi = xi_window_of(result)
        return shortened(of_xi, result) if short_window else of_xi
    if ends := constrained_ends(result, radial_constraint):
        log.info("the window matrix has the radial integral constraint")
    if result.near_radius is not None:
        window = joined_window(result, ends)
    else:
        estimator = PowerEstimator.of(result)
        mixing = Mixing.of(result, estimator.radius)._replace(is_radial=bool(ends))
        window = window_of(estimator, mixing)
        if ends:
            layers = layers_of(result.bins, result.r0, None, result.correction)
            window = with_radial_constraint(window, result, layers, ends)
    return shortened(window, result) if short_window else window
