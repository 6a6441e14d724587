"""Measures angular upweights: the pairs of all targets over those of the targets with a fibre."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pairspec.base import Floats, InputError, log, warn
from pairspec.catalog import Catalog
from pairspec.catalog.footprint import Footprint
from pairspec.counting.angular import AngularWeights
from pairspec.counting.kernel import Engine, count
from pairspec.counting.layout import FEWEST_ORDERS, Layout
from pairspec.counting.randoms import subset_labels
from pairspec.counting.terms import roles_of

DESI_THETA = "log:1e-4:3.1622776601683795:40"  # the bins in degrees, up to 10^0.5
# Wide bins hold so many pairs that a part of the randoms is enough for them.
_WIDE, _RANDOMS_PER_TARGET = 0.25, 5  # in degrees, and the least that are kept
_SAME_TARGET = 5e-6  # radians, or an arcsecond
_STRAYS = 0.02  # so many of the targets may lie outside the footprint of the randoms by chance
_MANY_PAIRS = 40  # a bin is doubtful if the data lack all its pairs, and the parent has this many
_LARGEST_LIKELY = 10  # a bin is also doubtful if its A is above this


def measure_upweights(
    catalogs: Mapping[str, Catalog], bins: Floats, engine: Engine
) -> AngularWeights:
    """Returns A(θ) in these `bins`, which are in degrees and have no gaps.

    `catalogs` has the roles "data", "parent" and "randoms", and for two tracers each again with a
    2. A is 1 where the data have no pair. Its node is the mean θ of the parent's pairs in the bin.
    """
    if (bins[1:, 0] != bins[:-1, 1]).any() or len(bins) < 2:
        raise InputError("upweights need two or more bins in θ, without gaps between them")
    if (edges := np.unique(bins))[-1] > 180:
        raise InputError(f"theta is in degrees, and must not be above 180, not {edges[-1]:g}")
    cross, theta, values = "data2" in catalogs, {}, {}
    doubtful: list[float] = []
    first_wide = int(np.sum(edges[:-1] < _WIDE))
    narrow, wide = edges[: first_wide + 1], edges[first_wide:]
    directions = {role: _directions(catalog) for role, catalog in catalogs.items()}
    for tracer in ("", "2")[: 1 + cross]:
        _check_parent(*(directions[kind + tracer] for kind in ("data", "parent", "randoms")))
    for term in ("DD", "DR", "RD")[: 2 + cross]:
        roles = roles_of(term, cross)
        parents = [role.replace("data", "parent") for role in roles]
        thinned = {
            role: _thinned(directions[role], len(directions[role.replace("randoms", "parent")]))
            for role in roles
            if role.startswith("randoms")
        }
        ratios, nodes = [], []
        for part, points in ((narrow, directions), (wide, directions | thinned)):
            if len(part) > 1:
                wanted, mean = _pairs([points[x] for x in parents], part, engine, f"parent {term}")
                found, _ = _pairs([points[x] for x in roles], part, engine, f"angular {term}")
                ratios.append(np.divide(wanted, found, out=np.ones_like(found), where=found != 0))
                nodes.append(mean)
                sizes = [len(points[role]) for role in parents]
                is_lost = (found == 0) & (wanted * sizes[0] * sizes[-1] > _MANY_PAIRS)
                doubtful += part[1:][is_lost | (ratios[-1] > _LARGEST_LIKELY)].tolist()
        theta[term], values[term] = np.concatenate(nodes), np.concatenate(ratios)
    if doubtful:
        warn(
            f"up to θ = {max(doubtful):.2g}°, the data have so few of the parent's pairs in some "
            "bins that the upweights are noisy or missing there: use wider bins in θ"
        )
    return AngularWeights(theta, values)


def within_randoms(catalogs: Mapping[str, Catalog]) -> dict[str, Catalog]:
    """Keeps the targets in the footprint of their randoms, such as one cap of a whole survey."""
    kept = dict(catalogs)
    for role in (x for x in catalogs if not x.startswith("randoms")):
        targets, randoms = catalogs[role], catalogs["randoms" + "2" * role.endswith("2")]
        rows = np.flatnonzero(Footprint.of(randoms.positions).covers(targets.positions))
        if not len(rows):
            raise InputError(f"no target of {targets.name} lies in the footprint of {randoms.name}")
        if len(rows) < (1 - _STRAYS) * len(targets):
            log.info(
                "%s of the %s targets lie among the randoms", f"{len(rows):,}", f"{len(targets):,}"
            )
            kept[role] = targets.take(rows)
    return kept


def _check_parent(data: Catalog, parent: Catalog, randoms: Catalog) -> None:
    """Warns unless the parent holds the data, and lies within the randoms. All are directions."""
    from scipy.spatial import KDTree  # slow to import

    probes = data.positions[:: 1 + len(data) // 1000]
    distances, _ = KDTree(parent.positions, balanced_tree=False).query(probes)
    if (share := np.mean(distances > _SAME_TARGET)) > 0.01:
        warn(f"{share:.0%} of {data.name} is not in {parent.name}, which must hold all targets")
    footprint = replace(Footprint.of(randoms.positions), nearest=0.0, farthest=np.inf)
    footprint.check(parent.positions, parent.weights, parent.name, randoms.name)


def _directions(catalog: Catalog) -> Catalog:
    """Returns the catalogue with its points moved onto the unit sphere."""
    distances = np.linalg.norm(catalog.positions, axis=1, keepdims=True)
    if not distances.all():
        raise InputError(f"{catalog.name} has a point at the observer, which has no direction")
    moved = Catalog(catalog.positions / distances, catalog.weights, name=catalog.name)
    moved.bitweights = catalog.bitweights
    return moved


def _thinned(randoms: Catalog, targets: int) -> Catalog:
    if (parts := len(randoms) // (_RANDOMS_PER_TARGET * targets)) < 2:
        return randoms
    return randoms.take(np.flatnonzero(subset_labels(len(randoms), parts, 0) == 0))


def _pairs(ends: list[Catalog], edges: Floats, engine: Engine, task: str) -> tuple[Floats, Floats]:
    """Returns the normalised pairs in each bin of θ, and their mean θ or else the bin's middle.

    On the unit sphere a pair's separation is the chord 2 sin(θ/2), so a moment table has both.
    """
    chords = 2 * np.sin(np.radians(edges) / 2)
    layout = Layout(np.union1d(0, chords), FEWEST_ORDERS, "midpoint", None)
    table = count(ends[0], ends[1] if ends[1:] else None, layout, engine, task)
    sums, offsets = table.moments[1 - len(edges) :, :, 0].T
    t = np.divide(offsets, sums, out=np.zeros_like(sums), where=sums != 0).clip(-0.499, 0.499)
    mean = np.degrees(2 * np.arcsin((chords[:-1] + np.diff(chords) * (0.5 + t)) / 2))
    return sums / table.norm, np.where(sums != 0, mean, (edges[1:] + edges[:-1]) / 2)
