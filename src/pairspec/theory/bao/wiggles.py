"""Splits a linear power spectrum into a smooth part and the acoustic wiggles."""

from typing import NamedTuple

import numpy as np

from pairspec.base import Floats, InputError, check_type
from pairspec.counting.far_pairs import fading
from pairspec.theory.matter import MatterPower

LAST_WIGGLE = 0.55  # h/Mpc; diffusion has erased the wiggles beyond this
_NEEDED = 0.01, 0.4  # h/Mpc; the table must cover this range,
_WIDEST_STEP = 0.015  # with four rows in each wiggle up to k = 0.25
# The smooth part is a cubic spline in ln k with these knots. From k = 0.06 on they are more than a
# wiggle apart, so that the spline cannot follow the wiggles.
_KNOTS = 1e-4, 1e-3, 3e-3, 7e-3, 0.016, 0.06, 0.14, 0.3, 0.6, 1.5, 3.0
_FAINTEST = 0.005  # the least r.m.s. of wiggles over the smooth part; in ΛCDM it is 0.03


class Template(NamedTuple):
    """The `smooth` part and the `wiggles` of a linear spectrum, at closely spaced `k`."""

    k: Floats
    smooth: Floats
    wiggles: Floats


def split_template(linear: MatterPower) -> Template:
    """Splits a linear spectrum, or refuses one that has no wiggles. No cosmology is needed."""
    from scipy.interpolate import make_lsq_spline  # slow to import

    check_type(linear, "the template", MatterPower)
    in_wiggles = (linear.k[1:] > 0.02) & (linear.k[:-1] < 0.25)
    step = np.diff(linear.k)[in_wiggles].max(initial=0)
    if linear.k[0] > _NEEDED[0] or linear.k[-1] < _NEEDED[1] or step > _WIDEST_STEP:
        raise InputError(
            f"{linear.name} has k from {linear.k[0]:.3g} to {linear.k[-1]:.3g}, in steps of up to "
            f"{step:.2g} among the BAO. A template needs {_NEEDED[0]} to {_NEEDED[1]} h/Mpc, in "
            f"steps of at most {_WIDEST_STEP}"
        )
    k = np.geomspace(_KNOTS[0], _KNOTS[-1], 8000)
    power, knots = linear(k), np.log(np.pad(_KNOTS, 3, mode="edge"))
    spline = make_lsq_spline(np.log(k), np.log(power), knots, w=np.sqrt(k))  # even in k
    ratio = (power / np.exp(spline(np.log(k))) - 1) * fading(k, 0.4, LAST_WIGGLE)
    ratio *= 1 - fading(k, 0.005, 0.02)
    if np.std(ratio[(k > 0.06) & (k < 0.25)]) < _FAINTEST:
        raise InputError(f"{linear.name} has no BAO wiggles: give a linear spectrum with baryons")
    return Template(k, power / (1 + ratio), power * ratio / (1 + ratio))
