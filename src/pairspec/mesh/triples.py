"""The sums of a bispectrum over the closed triangles of a mesh's modes.

The product of three amplitudes is a sum over all triples of points. The triples in which two points
are the same are the shot noise. They are found from the same modes, and so are removed exactly:

    distinct triples = all − (1 = 2) − (1 = 3) − (2 = 3) + 2 (1 = 2 = 3).

The line of sight points at the third point.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pairspec.base import Floats
from pairspec.counting import Engine
from pairspec.harmonics import Degrees, couplings, inverse_norm
from pairspec.mesh.products import ProductMesh
from pairspec.mesh.shells import Shell, Shells, Waves
from pairspec.mesh.sighted import BySight, Sighted

GROUP = 4  # shells that share one mesh, if only the diagonal is wanted
_TASK = "triangles"


class TriangleSums:
    """The shells of one field, from which either basis is summed, as in Eq. 7.7.

    Args:
        shells: The bins and their mesh.
        waves: All the modes of that mesh.
        sighted: The amplitudes at those modes.
        each: The modes of each shell.
        engine: The threads and the progress display.
    """

    def __init__(
        self, shells: Shells, waves: Waves, sighted: BySight, each: list[Shell], engine: Engine
    ) -> None:
        self._shells, self._waves, self._sighted, self._engine = shells, waves, sighted, engine
        self._each, self._plain = each, sighted[0][0]

    def of_two_sides(self, multipoles: Sequence[Degrees], diagonal: bool) -> tuple[Floats, Floats]:
        """Returns Sugiyama's sums [multipole, a, b], and the pairs of modes [a, b] that they hold.

        With `diagonal`, only the sums with a = b are all known.
        """
        size, tops = len(self._each), self._shells.bins[:, 1] + self._shells.softness
        # A multipole with ℓ1 < ℓ2 is another one with its two sides swapped.
        ordered = [(max(x[:2]), min(x[:2]), x[2]) for x in multipoles]
        distinct = sorted({*ordered})
        sums, step = np.zeros((len(distinct), size, size)), GROUP if diagonal else size
        groups = [slice(max(end - step, 0), end) for end in range(size, 0, -step)]
        done = np.cumsum([tops[x][-1] ** 3 for x in groups])
        for group, share in zip(groups, done / done[-1], strict=True):
            shells, top = self._each[group], tops[group][-1]
            sums[:, group, group] = self._products(distinct, shells, top, is_noise=False)
            sums[:, group, group] -= self._products(distinct, shells, top, is_noise=True)
            self._engine.report(_TASK, share)
        sums -= [self._with_third(x) for x in distinct]
        found = [sums[distinct.index(x)] * inverse_norm(x) for x in ordered]
        modes = np.array([x.weights @ x.waves.copies for x in self._each])
        pairs = np.outer(modes, modes) - np.diag(modes) * (self._shells.reach is None)
        swapped = (x if y == z else x.T for x, y, z in zip(found, ordered, multipoles, strict=True))
        return np.array([*swapped]), pairs

    def _products(
        self, multipoles: Sequence[Degrees], shells: Sequence[Shell], top: float, is_noise: bool
    ) -> Floats:
        """Sums all triples as [multipole, a, b], or else those whose first two points are one."""
        k_third = min(2 * top, self._shells.lattice.k_stop)
        mesh = ProductMesh(self._shells.lattice, 2 * top + k_third, self._engine.thread_count)
        waves = self._waves.below(k_third)
        terms = [self._terms(x) for x in multipoles]
        sides, thirds = {}, {}
        for ell, index in {y for x in terms for _, *own, _ in x for y in own}:
            phase = 1j ** (ell % 2)  # this makes the field real
            each = ((x, phase * x.harmonics(ell)[index]) for x in shells)
            sides[ell, index] = [
                mesh.field(x.waves, y if is_noise else y * self._plain.field[x.waves.rows])
                for x, y in each
            ]
        for ell, index in {x[3] for own in terms for x in own}:
            third = self._sighted[ell][index]
            amplitudes = self._beside_pair(third, waves) if is_noise else third.field[waves.rows]
            if self._shells.reach is None:  # in a box, two opposite modes close no triangle
                amplitudes[waves.k == 0] = 0
            thirds[ell, index] = [mesh.field(waves, amplitudes)]

        def of_planes(planes: slice) -> list[Any]:
            side, third = (
                {x: mesh.values(y, planes) for x, y in z.items()} for z in (sides, thirds)
            )
            sums = []
            for own in terms:
                total = 0
                for second, group in itertools.groupby(own, lambda x: x[2]):
                    firsts: Any = sum(side[a] * (x * third[c]) for x, a, _, c in group)
                    total += firsts @ side[second].T
                sums.append(total)
            return sums

        signs = np.array([(-1) ** x[0] for x in multipoles])  # of the two phases
        return np.asarray(mesh.mean(of_planes) * signs[:, None, None])

    def _terms(self, degrees: Degrees) -> list[tuple[Any, ...]]:
        """Lists the products in S, as a factor and then the (ℓ, index) of its three harmonics."""
        factors = couplings(degrees)
        every = sorted(zip(*np.nonzero(factors), strict=True), key=lambda x: x[1])
        known = (x for x in every if x[2] in self._sighted[degrees[2]])
        return [(float(factors[x]), *zip(degrees, map(int, x), strict=True)) for x in known]

    def _beside_pair(self, third: Sighted, waves: Waves) -> Any:
        """Returns what the third mode gives to (1 = 2) − 2 (1 = 2 = 3)."""
        pair = self._plain.squares[waves.rows].conj()
        return third.field[waves.rows] * pair - np.float32(2 * third.cubes)

    def _beside_third(self, third: Sighted, waves: Waves) -> Any:
        """Returns what one of the first two modes gives, if the other's point is the third."""
        return self._plain.field[waves.rows] * third.squares[waves.rows].conj()

    def _with_third(self, degrees: Degrees) -> Floats:
        """Returns (1 = 3) + (2 = 3) as [a, b]. Each is a product of two sums over one shell."""
        total = np.zeros([len(self._each)] * 2)
        weights = [[x.harmonics(ell) for x in self._each] for ell in degrees[:2]]
        for index, third in self._sighted[degrees[2]].items():
            factors = couplings(degrees)[..., index]
            powers = [self._beside_third(third, x.waves).real * x.waves.copies for x in self._each]
            if degrees[0] % 2 == 0:  # an odd harmonic has a sum of zero
                bare, full = (
                    [np.array(list(map(np.dot, own, values))) for own in weights]
                    for values in ([x.waves.copies for x in self._each], powers)
                )
                total += bare[0] @ factors @ full[1].T + full[0] @ factors @ bare[1].T
            if self._shells.reach is None:  # the pairs of opposite modes are left out
                each = zip(*weights, powers, strict=True)
                opposite = [np.sum(factors * (a * power @ b.T)) for a, b, power in each]
                total -= 2 * (-1) ** degrees[1] * np.diag(opposite)
        return total

    def of_three_sides(self, ells: Sequence[int]) -> tuple[Floats, Floats]:
        """Returns Scoccimarro's sums [ℓ, a, b, c], and the triangles [a, b, c] that they hold.

        They are known where neither a nor b is above c. L_ℓ is that of the third side.
        """
        top = self._shells.bins.max() + self._shells.softness
        mesh = ProductMesh(self._shells.lattice, 3 * top, self._engine.thread_count)

        def fields(amplitudes: Callable[[Shell], Any]) -> list[Any]:
            return [mesh.field(x.waves, amplitudes(x)) for x in self._each]

        bare = fields(lambda x: x.weights)
        full = fields(lambda x: x.weights * self._plain.field[x.waves.rows])

        def summed(ell: int) -> Floats:
            thirds = self._sighted[ell]

            def with_harmonics(amplitudes: Callable[[Sighted, Waves], Any]) -> list[Any]:
                def of_shell(shell: Shell) -> Any:
                    each = shell.harmonics(ell)
                    return sum(each[i] * amplitudes(x, shell.waves) for i, x in thirds.items())

                return fields(of_shell)

            def with_third(index: int) -> Floats:
                second = fields(lambda x: x.weights * self._beside_third(thirds[index], x.waves))
                return mesh.triangles(bare, second, fields(lambda x: x.harmonics(ell)[index]))

            sums = mesh.triangles(full, full, with_harmonics(lambda x, y: x.field[y.rows]))
            sums -= mesh.triangles(bare, bare, with_harmonics(self._beside_pair))
            noise = np.sum(list(map(with_third, thirds)), axis=0)
            self._engine.report(_TASK, (ells.index(ell) + 1) / len(ells))
            return np.asarray((2 * ell + 1) * (sums - noise - noise.swapaxes(0, 1)))

        return np.array(list(map(summed, ells))), mesh.triangles(bare, bare, bare)
