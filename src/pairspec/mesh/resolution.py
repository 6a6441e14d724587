"""How narrow the bins of a spectrum without R0 can be.

Bins of width Δk are independent only if they hold the pairs out to r = π / Δk. Without those pairs
they repeat their neighbours, and their covariance matrix is nearly singular.
"""

import math
from dataclasses import replace

import numpy as np

from pairspec.base import Floats, warn
from pairspec.counting import Join
from pairspec.counting.far_pairs import Band

NARROW_K = 0.5  # h/Mpc; the meshes follow narrow bins up to this wavenumber
# These are shares of the length over which a window falls.
_WHOLE = 0.25  # it is still 0.97 here
_LOST = 0.65  # and only 0.15 here


def widened(join: Join, bins: Floats, in_box: bool) -> Join:
    """Returns the join with meshes that reach far enough, in k and in r, for these k `bins`."""
    starts, ends, needed = _neighbours(bins)
    needed = needed.clip(max=join.extent or math.inf)
    wanted = (ends <= NARROW_K * (1 + 1e-9)) & (needed > _resolved(join.near_band, _LOST))
    if (wanted & (starts >= _k_whole(join, in_box))).any():
        k = float(ends[wanted].max())
        k_mesh = k if in_box else _rounded_up(k * k / Band(k, 0, 0).k_pass, 3)
        join = replace(join, k_mesh=k_mesh, k_exact=k_mesh if in_box else join.k_exact)
    *fine, coarse = join.bands(0)
    if in_box or not fine or not (wanted := wanted & (starts >= coarse.k_pass)).any():
        return join
    lacking = needed[wanted].max() - _resolved(fine[0], _WHOLE)
    if lacking <= 0:
        return join
    return replace(join, reach=_rounded_up(max(fine[0].flat + lacking, join.near_radius), 2))


def narrowest(join: Join, k: Floats, in_box: bool) -> Floats:
    """Returns the width of the narrowest independent bins at each k. In a box's modes it is 0."""
    radii = np.full(len(k), _resolved(join.near_band, _LOST))
    if in_box:
        radii[k < join.k_mesh * (1 - 1e-9)] = math.inf
    else:
        for band in join.bands(math.inf):
            radii[k < band.k_pass] = _resolved(band, _LOST) if band.flat < math.inf else math.inf
    return np.asarray(np.pi / radii.clip(1e-9, join.extent or math.inf))


def repeating(join: Join, bins: Floats, in_box: bool) -> Floats:
    """Returns the rows of (k, narrowest width) at which two neighbouring bins are too narrow."""
    starts, _, needed = _neighbours(bins)
    widths = narrowest(join, starts, in_box)
    return np.column_stack([starts, widths])[needed * widths > np.pi]


def check_resolution(join: Join, bins: Floats, in_box: bool) -> None:
    if remark := too_narrow(join, bins, in_box):
        warn(remark)


def too_narrow(join: Join, bins: Floats, in_box: bool) -> str | None:
    """Says which k `bins` repeat their neighbours, and gives the narrowest ones that do not."""
    if not len(found := repeating(join, bins, in_box)):
        return None
    widths, first = np.unique(found[:, 1], return_index=True)
    each = zip(widths, found[first, 0], strict=True)
    limits = ", and ".join(f"{_rounded_up(x, 2):g} wide from k = {k:.3g}" for x, k in each)
    if join.extent and widths[-1] <= np.pi / join.extent * (1 + 1e-9):
        cause = f"the survey has few pairs beyond {join.extent:g} Mpc/h"
    elif widened(join, bins, in_box) != join:
        cause = (
            "these counts were made for wider bins: measure again (a workflow needs a new folder)"
        )
    else:
        cause = (
            f"the meshes end at k = {join.k_mesh:.3g}: a larger near_radius allows narrower bins"
        )
    return (
        f"{len(found)} of the k bins mostly repeat their neighbours, so their covariance will be "
        f"nearly singular. Independent bins are at least {limits}, because {cause}"
    )


def _neighbours(bins: Floats) -> tuple[Floats, Floats, Floats]:
    """For each two neighbouring bins, returns their lowest and highest k and the r they need."""
    return bins[:-1, 0], bins[1:, 1], np.pi / np.diff(bins.mean(axis=1))


def _k_whole(join: Join, in_box: bool) -> float:
    """Returns the wavenumber up to which a mesh gives its pairs at their full weight."""
    return join.k_mesh * (1 - 1e-9) if in_box else join.bands(0)[0].k_pass


def _resolved(band: Band, share: float) -> float:
    return band.flat + share * (band.radius - band.flat)


def _rounded_up(value: float, digits: int) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) + 1 - digits)
    return float(f"{math.ceil(value / unit - 1e-9) * unit:.{digits}g}")
