"""Looks for "twins": two rows that are the same object, but whose positions differ by rounding.

Only pairs at exactly zero separation are left out of a result (§2.4), so twins add shot noise.
Between real neighbours, the number of pairs keeps growing with the separation. Between twins it
stops growing at the size of the rounding.
"""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from pairspec import _core
from pairspec.base import Floats, warn
from pairspec.catalog import Box, Catalog
from pairspec.counting.overlap import points_of, total_of
from pairspec.counting.tree import Tree

_Points: TypeAlias = tuple[Floats, Any, float]  # the positions, the weights and their total

_ROUNDINGS = 1e-4, 1e-3, 1e-2, 3e-2  # Mpc/h; from float32 to redshifts with five decimals
_SHELL = 4.0  # the pairs within a rounding are compared with those out to this multiple of it
_PROBES = 2**12  # points whose twins are looked for; they lie in one slab along x
_THINNEST = 1.0  # Mpc/h; the faces of a thinner slab would cut off real neighbours
_MOST_PAIRS = 2**19
_FEWEST_TWINS = 5
_HARMLESS = 0.01  # a share of the shot noise


def check_twins(tracers: Sequence[Tree | Catalog], names: Sequence[str], box: Box | None) -> None:
    """Warns of twins within one catalogue or between two, and gives the shot noise they add."""
    order = sorted(range(len(tracers)), key=lambda index: len(tracers[index]))
    each = [(*points_of(tracers[index]), total_of(tracers[index])) for index in order]
    few, many = each[0], each[-1]
    separations, products = _close_pairs(few, many, box)
    for rounding in _ROUNDINGS:
        twins = (separations > 0) & (separations <= rounding)
        beyond = (separations > rounding) & (separations <= _SHELL * rounding)
        if twins.sum() < _FEWEST_TWINS + 3 * beyond.sum():
            continue
        weights = many[1] / np.float64(many[2])
        added = products[twins].sum()
        if (share := abs(added) / (weights @ weights)) > _HARMLESS:
            verb = "share" if len(tracers) > 1 else "repeats"
            is_density = not any(x.mean_value for x in tracers)
            amount = f" of about {added * math.prod(box):.3g} (Mpc/h)³" * is_density if box else ""
            warn(
                f"{' and '.join(names)} {verb} points to within rounding ({rounding:g} Mpc/h), but "
                f"not exactly. That adds a shot noise{amount} to the spectrum, {share:.0%} of that "
                f"of {names[order[-1]]}: give each object the very same position everywhere"
            )
            return


def _close_pairs(few: _Points, many: _Points, box: Box | None) -> tuple[Floats, Floats]:
    """Returns the separations of the close pairs of some probes, and their normalised weights.

    The probes are among the `few` points. The weights are scaled up as if all those were probes.
    """
    sample = _wrapped(few[0][:: math.ceil(len(few[0]) / _PROBES), 0], box and box[0])
    share = min(max(4 * _PROBES / len(many[0]), 100 / len(few[0])), 1)
    slab = np.interp([-share, share], np.linspace(-1, 1, len(sample)), np.sort(sample))
    slab += np.array([-1, 1]) * _THINNEST / 2
    theirs = _in_slab(*many, slab, box)
    ours = theirs if few[0] is many[0] else _in_slab(*few, slab, box)

    reach = _SHELL * _ROUNDINGS[-1]
    ours = ours[:: math.ceil(len(ours) / _PROBES)]
    starts, ends = (np.searchsorted(theirs[:, 1], ours[:, 1] + x) for x in (-reach, reach))
    step = max(math.ceil(np.sum(ends - starts) / _MOST_PAIRS), 1)
    ours, starts, sizes = ours[::step], starts[::step], (ends - starts)[::step]
    first = np.repeat(np.arange(len(ours)), sizes)
    second = np.arange(len(first)) + (starts - np.cumsum(sizes) + sizes)[first]
    is_close = np.abs(ours[:, 2].take(first) - theirs[:, 2].take(second)) <= reach
    first, second = first[is_close], second[is_close]
    separations = np.linalg.norm(ours[first, :3] - theirs[second, :3], axis=1)
    return separations, ours[first, 3] * theirs[second, 3] * len(few[0]) / len(ours)


def _in_slab(
    positions: Floats, weights: Any, total: float, slab: Floats, box: Box | None
) -> Floats:
    """Returns x, y, z and w / Σw of the points whose x is within `slab`, sorted by y."""
    rows = _core.rows_in_slab(positions[:, 0], box[0] if box else 0, *slab)
    rows = rows.take(np.argsort(_wrapped(positions[:, 1][rows], box and box[1])))
    found = np.empty((4, len(rows)))
    for axis in range(3):
        found[axis] = _wrapped(positions[:, axis][rows], box and box[axis])
    found[3] = weights[rows] / np.float64(total)
    return found.T


def _wrapped(values: Floats, sides: Any) -> Floats:
    """Wraps coordinates into a box, if there is one. This is quicker than the operator %."""
    return values if sides is None else values - np.floor(values / sides) * sides
