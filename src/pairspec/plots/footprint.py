"""Plots of where the points of a catalogue lie."""

import numpy as np

from pairspec.base import Floats
from pairspec.catalog import Catalog
from pairspec.catalog.cosmology import spherical
from pairspec.plots import style

_DOTS = 30_000
_SHELLS = 40
_DENSITY = r"weighted density  $[h^3\,\mathrm{Mpc}^{-3}]$"


def plot_survey(data: Catalog, randoms: Catalog | None = None, *, area: float) -> "style.Figure":
    """Plots the points on the sky, and their weighted n(z) with the randoms scaled to the data.

    `area` is the area of the footprint, in steradians.
    """
    figure = style.new_figure(10.5, 4.4)
    sky, depth = figure.subplots(1, 2, width_ratios=[1.25, 1])
    shown = {"randoms": (randoms, "#F7D794", 10), "data": (data, style.BLUE, 1)}
    views = {name: spherical(x.positions) for name, (x, *_) in shown.items() if x}
    ends = [(distance.min(), distance.max()) for _, _, distance in views.values()]
    edges = np.histogram_bin_edges(ends, _SHELLS)
    cosmology = data.cosmology
    cut = _widest_gap(np.concatenate([_some(ra, _DOTS) for ra, _, _ in views.values()]))

    for name, (ra, dec, distance) in views.items():
        catalog, colour, many = shown[name]
        assert catalog is not None
        ra, dec = (_some(x, many * _DOTS) for x in (ra, dec))
        look = {"color": colour, "ls": "", "marker": ".", "mew": 0, "rasterized": True}
        size = np.clip(250 / np.sqrt(len(ra)), 1.2, 5) * (1 if name == "data" else 2)
        sky.plot(np.where(ra > cut, ra - 360, ra), dec, markersize=size, **look)
        weights = catalog.weights * data.weights.sum() / catalog.weights.sum()
        density = np.histogram(distance, edges, weights=weights)[0] / (area * np.diff(edges**3) / 3)
        x = cosmology.redshift(edges) if cosmology else edges
        label = "randoms, scaled" if name == "randoms" else name
        depth.stairs(density, x, color=colour, fill=name == "randoms", lw=1.5, label=label)

    sky.invert_xaxis()
    sky.set(xlabel="RA  [deg]", ylabel="Dec  [deg]")
    style.frame(sky, "Data (blue) over randoms (yellow)" if randoms else "On the sky")
    depth.set_xlabel("redshift" if cosmology else rf"distance  $[{style.MPC}]$")
    depth.set_ylabel(_DENSITY)
    depth.ticklabel_format(axis="y", scilimits=(-2, 3), useMathText=True)
    depth.legend(frameon=False)
    style.frame(depth, "Along the line of sight")
    return figure


def plot_box(data: Catalog) -> "style.Figure":
    """Plots the points of a box as seen along z, and their weighted density along each axis."""
    figure = style.new_figure(10.5, 4.4)
    face, sides = figure.subplots(1, 2)
    x, y, _ = _some(data.positions, _DOTS).T
    size = np.clip(250 / np.sqrt(len(x)), 1.2, 5)
    face.plot(x, y, ".", color=style.BLUE, markersize=size, mew=0, rasterized=True)
    face.set_aspect("equal", "datalim")
    face.set(xlabel=rf"$x\ \ [{style.MPC}]$", ylabel=rf"$y\ \ [{style.MPC}]$")
    style.frame(face, "Seen along z")
    colours = style.BLUE, style.RED, style.GREEN
    for axis, values, colour in zip("xyz", data.positions.T, colours, strict=True):
        sums, edges = np.histogram(values, _SHELLS, weights=data.weights)
        sides.stairs(sums / np.abs(sums).mean(), edges, color=colour, lw=1.5, label=axis)
    sides.set(xlabel=rf"position  $[{style.MPC}]$", ylabel="weighted density, over its mean")
    sides.legend(frameon=False)
    style.frame(sides, "Along each axis")
    return figure


def _some(values: Floats, most: int) -> Floats:
    """Returns at most `most` of the values, taken at equal steps."""
    return values[:: 1 + len(values) // most]


def _widest_gap(ra: Floats) -> float:
    """Returns the RA at which to cut the sky so that a footprint across RA = 0 stays whole."""
    ra = np.sort(ra)
    gaps = np.diff(ra, append=ra[0] + 360)
    return float(ra[np.argmax(gaps)] + gaps.max() / 2) if gaps.max() > 5 else 360.0
