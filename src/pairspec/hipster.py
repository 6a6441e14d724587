"""Measures as the paper's own code, HIPSTER, does, and writes files with HIPSTER's names.

It differs from the rest of pairspec in four ways:

- The norms are (Σw)² and (Σw)³, so they include each point paired with itself.
- The fit of Φ is an unweighted quadratic.
- RR is counted from all the randoms, without subsets.
- The side of a periodic box is taken from the extent of the points.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np
from numpy.polynomial import Legendre

from pairspec.base import Floats, InputError, log, warn
from pairspec.catalog import Catalog
from pairspec.counting import (
    Engine,
    Layout,
    MomentTable,
    PairCounts,
    Prepared,
    check_countable,
    check_footprint,
    count,
    count_triple_term,
)
from pairspec.counting.counts import check_radius
from pairspec.estimators import (
    BispectrumEstimator,
    PowerEstimator,
    SurveyCorrection,
    layout_settings,
)
from pairspec.estimators.correction import check_positive, uniform_correction
from pairspec.files import atomic, load, save
from pairspec.quadrature import degeneracy, even_legendre, radial_rule, shell_volumes

Request = TypeVar("Request", PowerEstimator, BispectrumEstimator)


@dataclass(frozen=True)
class Wrapper(Generic[Request]):
    """The settings of one run that imitates one of HIPSTER's wrapper scripts.

    The subclasses measure. Their methods return a dictionary with one array for each output file,
    under the part of the file's name that says what it holds, such as "power_spectrum".

    Attributes:
        estimator: The estimator, which holds the bins, the multipoles and R0.
        string: HIPSTER's `--string`, a label that goes into each file name.
        engine: How the counts are run.
        folder: The folder for the output files.
    """

    estimator: Request
    string: str
    engine: Engine
    folder: Path = Path("output")

    def path(self, content: str) -> Path:
        """Returns the path that HIPSTER gives to the file with this content."""
        bins, l_max = len(self.estimator.bins), self.estimator.ells[-1]
        radius = f"R0{self.estimator.radius:.0f}"
        if content == "correction_function":
            return self.folder / f"{content}_{self.string}_{radius}_lmax{l_max}.txt"
        return self.folder / f"{self.string}_{content}_n{bins}_l{l_max}_{radius}.txt"

    def write(self, contents: dict[str, Floats]) -> None:
        """Writes each array to its own text file, with tabs between the columns."""
        for content, values in contents.items():
            with atomic(self.path(content)) as temporary:
                np.savetxt(temporary, values, delimiter="\t")
            log.info("wrote %s", self.path(content))


class BispectrumRun(Wrapper[BispectrumEstimator]):
    """A run of HIPSTER's bispectrum wrapper."""

    def periodic(self, data: Catalog) -> dict[str, Floats]:
        """Returns B_ℓ in a periodic cube, with a row for each (k1, k2) and a column for each ℓ."""
        side, total = _side(data, "bispectrum"), float(data.weights.sum())
        box = (side, side, side)
        layout = Layout.for_request(**layout_settings([self.estimator.pairs(box)]), box=box)
        check_countable("data", data, layout.box)
        tree = Prepared.of(data, box, self.engine.thread_count).tree
        dd = replace(count(tree, None, layout, self.engine, "DD"), norm=total**2)
        triples = count_triple_term("DDD", tree, [], self.estimator.triple_layout(box), self.engine)
        triples = replace(triples, tables={"DDD": replace(triples.whole("DDD"), norm=total**3)})
        counts = PairCounts({"DD": dd}, {"DD": 1.0}, {"data": data.summary}, None, triples)
        correction = uniform_correction("periodic", layout.radius, side**-3)
        return {"bispectrum": self.estimator.estimate(counts, correction).rows[1]}


class PowerRun(Wrapper[PowerEstimator]):
    """A run of one of HIPSTER's power spectrum wrappers. Counts and spectra are [bin, ℓ]."""

    def periodic(self, data: Catalog) -> dict[str, Floats]:
        """Returns the modified DD, the analytic RR and P_ℓ(k), in a periodic cube."""
        side = _side(data, "power")
        layout = self._layout((side, side, side))
        check_countable("data", data, layout.box)
        flat = uniform_correction("periodic", layout.radius, 1.0)
        dd = self._modified(count(data, None, layout, self.engine, "DD"), flat)
        monopole = np.eye(1, layout.orders)
        uniform = self.estimator.corrected(layout, lambda r: monopole.repeat(len(r), 0), flat)
        rr = self.estimator.transform(*uniform).T * np.eye(1, len(self.estimator.ells))
        power = dd * side**3 / data.weights.sum() ** 2 - rr
        return {"DD_power_counts": dd, "analyt_RR_power_counts": rr, "power_spectrum": power}

    def survey(
        self, data: Catalog, for_dr: Catalog, for_rr: Catalog, load_rr: bool
    ) -> dict[str, Floats]:
        """Returns the fit of F, the modified DD, DR and RR (Eq. 3.3), and P_ℓ(k) (Eq. 2.12).

        `for_dr` and `for_rr` are the randoms for DR and for RR. The moment table of RR is always
        saved. With `load_rr`, a saved one is used if it matches this run.
        """
        layout = self._layout(None)
        check_countable("data", data, None)
        for randoms in (for_dr, for_rr):
            check_countable("randoms", randoms, None)
            check_radius(layout.radius, randoms.extent, randoms.name)
        threads = self.engine.thread_count
        ours, theirs = Prepared.of(data, None, threads), Prepared.of(for_dr, None, threads, True)
        check_footprint(ours, theirs.footprint, for_dr.name)

        rr = self._saved_rr(for_rr, layout) if load_rr else None
        rr = rr or count(for_rr, None, layout, self.engine, "RR")
        correction = _fit(rr, for_rr.weights.sum() ** 2, self.estimator.radius)
        if (needed := self.estimator.orders_needed(correction)) > rr.layout.orders:
            rr = count(for_rr, None, replace(layout, orders=needed), self.engine, "RR")
        tables = {
            "DD": count(ours.tree, None, rr.layout, self.engine, "DD"),
            "DR": count(ours.tree, theirs.tree, rr.layout, self.engine, "DR"),
            "RR": rr,
        }
        if not tables["DR"].pairs:
            raise InputError(f"no random lies near any point of {data.name}: the footprints differ")
        dd, dr, rr_ = (self._modified(table, correction) for table in tables.values())
        d, r1, r2 = (catalog.weights.sum() for catalog in (data, for_dr, for_rr))
        save(PairCounts({"RR": rr}, {"RR": 1.0}, {"randoms": for_rr.summary}), self._rr_path)
        quadratics = correction.coefficients[:3].T / correction.radius ** np.arange(3)
        return {
            "correction_function": quadratics,
            "DD_power_counts": dd,
            "DR_power_counts": dr,
            "RR_power_counts": rr_,
            "power_spectrum": dd / d**2 - 2 * dr / (d * r1) + rr_ / r2**2,
        }

    def _layout(self, box: tuple[float, float, float] | None) -> Layout:
        """Returns the layout to count in. In a survey, its edges include those of `_shells`."""
        demand = layout_settings([self.estimator])
        demand["r_edges"] = () if box else _shells(self.estimator.radius)
        layout = Layout.for_request(**demand, box=box)
        self.estimator.check(layout)
        return layout

    def _modified(self, table: MomentTable, correction: SurveyCorrection) -> Floats:
        """Returns the modified pair count of Eq. 3.3, with 1/F in place of Φ, as [bin, ℓ]."""
        corrected = self.estimator.corrected(table.layout, table.density, correction)
        return self.estimator.transform(*corrected).T * table.norm

    @property
    def _rr_path(self) -> Path:
        return self.folder / f"{self.string}_RR_table_R0{self.estimator.radius:.0f}.h5"

    def _saved_rr(self, randoms: Catalog, layout: Layout) -> MomentTable | None:
        """Returns the saved RR if it matches this run. Otherwise it warns and returns None."""
        with suppress(InputError):
            saved = load(self._rr_path, PairCounts)
            self.estimator.check(saved.layout)
            same = saved.catalogs["randoms"].fingerprint == randoms.summary.fingerprint
            if same and saved.layout.radius == layout.radius:
                log.info("RR is that of %s", self._rr_path)
                return saved.tables["RR"]
        warn("--load_RR: there is no saved RR for these randoms, R0 and k, so it is counted")
        return None


def subsample(catalog: Catalog, factor: float, seed: int) -> Catalog:
    """Returns a random selection of the catalogue that is `factor` times smaller."""
    if factor == 1:
        return catalog
    if (size := int(len(catalog) / factor)) < 2:
        raise InputError(f"--subsample {factor:g} leaves no pairs in {catalog.name}")
    return catalog.take(np.sort(np.random.default_rng(seed).choice(len(catalog), size, False)))


def _side(data: Catalog, command: str) -> float:
    """Returns the side of the cube that the points fill, in Mpc/h.

    If they fill no cube, the error message recommends `pairspec` with this `command`.
    """
    side = float(data.extent.max())
    if not side or data.extent.min() < 0.99 * side - 40 * side / len(data):
        spans = " × ".join(f"{x:.5g}" for x in data.extent)
        raise InputError(
            f"{data.name} spans {spans}, which is no cube: use pairspec {command} --box"
        )
    log.info("the box's side is taken to be %.8g, the extent of the points", side)
    return side


def _shells(radius: float) -> Floats:
    """Returns the edges of the shells for the fit of F: four or more, about 1 Mpc/h wide."""
    return np.linspace(0, radius, max(round(radius), 4) + 1)


def _binned_in_mu(orders: int) -> Floats:
    """Returns the matrix [order, 3] from exact multipoles to HIPSTER's F_0, F_2 and F_4.

    HIPSTER counts pairs in 100 bins of μ, and evaluates L_ℓ at the middle of each bin.
    """
    edges = np.linspace(0, 1, 101)
    integrals = [Legendre.basis(2 * order).integ()(edges) for order in range(orders)]
    return np.diff(integrals) @ even_legendre((edges[1:] + edges[:-1]) / 2, 3).T * degeneracy(3)


def _fit(rr: MomentTable, norm: float, radius: float) -> SurveyCorrection:
    """Fits F as HIPSTER does (Eq. 2.5 and §6.2.1), with RR divided by `norm`.

    F_0, F_2 and F_4 are each an unweighted quadratic fit to the means in `_shells`. The innermost
    shell is left out.
    """
    shells = _shells(radius)
    r, volumes = (x.ravel() for x in radial_rule(rr.layout.edges))
    sums = np.add.reduceat(
        rr.density(r) @ _binned_in_mu(rr.layout.orders) * volumes[:, None],
        np.searchsorted(r, shells[:-1]),
    )
    means = sums * rr.norm / norm / shell_volumes(shells[:-1], shells[1:])[:, None]
    centres = (shells[1:] + shells[:-1]) / 2 / radius
    fit = np.polynomial.polynomial.polyfit(centres[1:], means[1:], 2)
    correction = SurveyCorrection("quadratic", radius, np.empty(0), np.vstack([fit, np.zeros(3)]))
    check_positive(correction, radius)
    return correction
