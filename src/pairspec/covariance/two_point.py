"""The two-point integral of Ω (Eq. 5.11). It comes from a pair count, and needs no sampling."""

import numpy as np

from pairspec.base import Floats
from pairspec.catalog import Catalog
from pairspec.counting import Engine, Layout, count
from pairspec.covariance.basis import Basis
from pairspec.covariance.survey import Survey
from pairspec.quadrature import angular_rule, degeneracy, even_legendre, radial_rule

_FEW_PAIRS = 20_000  # this many of the closest pairs are smoothed in the two-point term


def two_point(survey: Survey, pair: str, basis: Basis, engine: Engine) -> tuple[Floats, Floats]:
    """Returns the two-point integral of Eq. 5.11, first with its factor 1 + ξ and then without.

    Both are matrices between basis functions, for one pair of tracers. In a survey they come from a
    count of pairs of randoms with squared weights. `assemble` multiplies them by the paper's factor
    of 2, and by the shot noise Σw² / (Σw)² of both tracers.

    The paper's factors W² and 1 / Δr are left out: W is in the bin kernels, and their coefficients
    in the basis take the place of 1 / Δr.
    """
    layout = Layout.for_request(basis.radius, r_edges=basis.edges, orders=16)
    r, volumes = (array.ravel() for array in radial_rule(layout.edges))
    mu, weights = angular_rule(48)
    fitted, measure = survey.corrections[pair].pair_density(r, mu), weights * volumes[:, None]
    if survey.box:
        without_xi = measure / fitted
    else:
        first = _squared(survey, pair[0])
        second = _squared(survey, pair[1]) if pair[1] != pair[0] else None
        table = count(first, second, layout, engine, "pairs of squared weights")
        density = table.density(r) @ even_legendre(mu, layout.orders)
        # Close pairs are rare and would make narrow bins noisy, so their density is scaled from F.
        pairs = np.cumsum(density @ weights * volumes)
        if (few := pairs * table.pairs < _FEW_PAIRS * pairs[-1]).any():
            share = np.sum((density * measure)[few]) / np.sum((fitted * measure)[few])
            density[few] = share * fitted[few]
        without_xi = measure * (density / fitted**2)
    legendre = degeneracy(basis.orders)[:, None] * even_legendre(mu, basis.orders)
    cell = np.searchsorted(basis.edges[1:-1], r, side="right")
    t = ((r - basis.edges[cell]) / np.diff(basis.edges)[cell] - 0.5)[:, None] ** np.arange(2)

    def matrix(values: Floats) -> Floats:
        """Sums `values` [r, μ] times each product of two basis functions.

        The indices are r for the radius, m for μ, and (p, c, n) and (q, d, k) for the two basis
        functions: their order, radial cell and power of t. The result is zero unless c = d.
        """
        angular = np.einsum("rm,pm,qm->rpq", values, legendre, legendre, optimize=True)
        cells = np.zeros((len(basis.edges) - 1, basis.orders, 2, basis.orders, 2))
        np.add.at(cells, cell, np.einsum("rpq,rn,rk->rpnqk", angular, t, t))
        block_diagonal = np.einsum("cpnqk,cd->pcnqdk", cells, np.eye(len(cells)))
        return np.asarray(block_diagonal).reshape(len(basis), -1)

    return matrix(without_xi * (1 + survey.xi[pair](r, mu))), matrix(without_xi)


def _squared(survey: Survey, name: str) -> Catalog:
    """Returns a random selection of the randoms of the tracer `name`, with their weights squared.

    If there are enough randoms, it is large enough to have far more pairs than the data.
    """
    tree, galaxies = survey.tracers[name].randoms, survey.tracers[name].data.size
    assert tree is not None
    size = min(len(tree), max(3 * galaxies, 50_000))
    rows = np.sort(np.random.default_rng(int(name)).choice(len(tree), size, replace=False))
    return Catalog(tree.axes[:, rows].T, tree.weights[rows].astype(np.float64) ** 2)
