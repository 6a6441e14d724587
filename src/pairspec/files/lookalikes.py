"""Notices unnamed columns that are taken for x, y and z, but hold sky coordinates."""

from typing import NamedTuple

import numpy as np

from pairspec.base import Floats

_FEWEST = 50  # points; fewer have no shape to judge by
_SAMPLE = 50_000  # points


class Likeness(NamedTuple):
    """What some columns look like, in `words` and as the `roles` of the option `columns`.

    `is_clear` is False if an ordinary Cartesian catalogue could look the same.
    """

    words: str
    roles: str
    is_clear: bool


def sky_columns(positions: Floats, in_box: bool) -> Likeness | None:
    """Returns what the positions look like, if not like x, y and z.

    `in_box` says that they will be measured in a periodic box, which has its own check of their
    extent.
    """
    ra, dec, depth = positions.T
    if ra.min() < -180 or ra.max() > 360 or np.abs(dec).max() > 90 or depth.min() <= -0.1:
        return None
    if 0 < depth.max() < 10 and np.ptp(depth) < 0.9 * np.ptp(ra):
        return Likeness("RA, Dec and redshift", "ra,dec,z", True)
    if in_box or len(positions) < _FEWEST or depth.min() < 0:
        return None

    sample = positions[:: 1 + len(positions) // _SAMPLE]
    low, high = np.percentile(sample, [2, 98], axis=0)  # so that a stray point changes nothing
    spans = high - low
    if not spans.all() or np.ptp(sample[:, 1].clip(-89.9, 89.9)) == 0:
        return None
    depth_ratio = spans[2] / spans[:2].max()
    # A survey has few objects near the observer, but z often begins at zero.
    if low[2] < 0.05 * high[2] and depth_ratio < 3:
        return None
    # In a survey the distance does not depend on the direction, but in a cone z grows with x.
    if np.abs(np.asarray(np.corrcoef(sample.T))[2, :2]).max() > 0.3 + 3 / np.sqrt(len(sample)):
        return None
    distances = Likeness("RA, Dec and distance", "ra,dec,distance", True)
    # A narrow cone around the z axis has small x and y on both sides of zero, and a large z.
    is_around_z = np.all(np.abs(low + high)[:2] < 0.5 * spans[:2])
    # Clustering gives some evidence by chance, so a shape near that of a cube needs more of it.
    needed = 30 if spans.max() < 2.5 * spans.min() else 10
    if _evidence_for_sphere(sample[:, 1]) > needed and not is_around_z:
        return distances
    if spans.max() < 1.25 * spans.min():  # a cube, or a part of a ball
        return None
    # Points fill a cuboid evenly. A survey has a ragged footprint, and an uneven n(z).
    offsets = np.abs(sample.mean(axis=0) - (low + high) / 2) / spans
    if np.all(offsets < 0.04 + 1.5 / np.sqrt(len(sample))):
        if depth_ratio < 1.5 or np.all(np.abs(low) < 0.1 * spans):
            return None
        return distances._replace(is_clear=depth_ratio > 6 and not is_around_z)
    return distances._replace(is_clear=not is_around_z)


def _evidence_for_sphere(dec: Floats) -> float:
    """Returns the log likelihood ratio of points even on the sphere to points even in Dec."""
    angles = np.radians(dec.clip(-89.9, 89.9))
    mean_cosine = np.ptp(np.sin(angles)) / np.ptp(angles)
    return float(np.log(np.cos(angles) / mean_cosine).sum())
