"""Counts all the terms of a box, or of one region of a survey, apart by jackknife region."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial, reduce
from typing import Any

import numpy as np

from pairspec.counting import BinLayout, Engine, Histogram, Layout, Prepared, roles_of
from pairspec.counting.angular import Angular
from pairspec.counting.randoms import SplitRandoms, subset_labels
from pairspec.counting.tree import Tree, sort
from pairspec.covariance.cut_box import CutBox
from pairspec.covariance.cuts import Cut, Labels
from pairspec.covariance.tally import Tally, Trees
from pairspec.plan import Inputs


@dataclass(frozen=True, eq=False, kw_only=True)
class _LabelledTree(Tree):
    """The tree of a whole catalogue. It stands for that catalogue's points in all their subsets.

    Attributes:
        role: The role of the catalogue.
        subsets: The number of subsets within which pairs are counted.
        seed: The seed of those subsets.
    """

    role: str
    subsets: int
    seed: int


@dataclass(eq=False, kw_only=True)
class LabelledInputs(Inputs):
    """Inputs whose points are labelled with their jackknife regions by a `cut`.

    The parts give the same counts with them as with any inputs. They also leave `tallies` behind,
    which hold each term apart by jackknife region. A histogram of RR or SS may have two tallies;
    see `inner_and_outer`.
    """

    cut: Cut
    tallies: dict[str, list[Tally[Any]]] = field(default_factory=lambda: defaultdict(list))
    _own_norms: dict[str, Any] = field(default_factory=dict)

    def prepared(self, role: str, dense: Any = None) -> Prepared:
        return replace(super().prepared(role), tree=self._labelled(role, 1, 0))

    def _labelled(self, role: str, subsets: int, seed: int) -> _LabelledTree:
        tree = super().prepared(role).tree
        return _LabelledTree(**vars(tree), role=role, subsets=subsets, seed=seed)

    def split(self, term: str, layout: Any) -> SplitRandoms:
        """Gives all subsets as one, so that two jackknife regions need one call of the core."""
        how, roles = super().split(term, layout).how, roles_of(term, self.cross)
        first = self._labelled(roles[0], how.subsets, how.seed)
        second = self._labelled(roles[-1], how.subsets, how.seed + (not how.shared))
        if how.own_norm is not None:
            products = self.catalogs[roles[0]].weights * self.catalogs[roles[1]].weights
            regions = self.cut.labels[roles[0]]
            self._own_norms[term] = np.bincount(regions, products, self.cut.number)
        return SplitRandoms(how, [(first, second if self.cross else None)], ())

    def counter(self, layout: Layout | BinLayout) -> Callable[..., Any]:
        return partial(self._tally, super().counter(layout))

    def _tally(
        self,
        counter: Callable[..., Any],
        pairs: Sequence[tuple[_LabelledTree, _LabelledTree | None]],
        layout: Layout | BinLayout,
        _: Engine,
        task: str,
        angular: Angular = Angular(),
    ) -> Any:
        """Returns what `counter` would, and keeps a tally of it. A task begins with its term."""
        (ends,), term = pairs, task.split()[0]
        pieces = [self._pieces(tree) for tree in ends if tree]
        subsets = [(x[0], x[1] if x[1:] else None) for x in zip(*pieces, strict=True) if all(x)]
        counted = partial(counter, layout=layout, task=task, angular=angular)
        own_norms = self._own_norms.get(term[:2], 0)
        tally = Tally(counted, layout, self.engine, self.cut.number, task, subsets, own_norms)
        self.tallies[term].append(tally)
        return tally.total

    def _pieces(self, tree: _LabelledTree) -> list[Trees]:
        """Returns, for each subset, one tree for each jackknife region that has any points."""
        catalog, regions = self.catalogs[tree.role], self.cut.labels[tree.role]
        labels = subset_labels(len(catalog), tree.subsets, tree.seed)

        def tree_of(rows: Labels) -> Tree:
            piece = catalog.take(rows)
            piece.mean_value = catalog.mean_value  # their tables must have one scale, to be added
            return sort(piece, self.box)

        def trees(rows: Labels) -> Trees:
            rows = rows[np.argsort(regions[rows], kind="stable")]
            groups = np.split(rows, np.flatnonzero(np.diff(regions[rows])) + 1)
            return {int(regions[x[0]]): tree_of(x) for x in groups if len(x)}

        return [trees(np.flatnonzero(labels == index)) for index in range(tree.subsets)]


def realisations(
    whole: Any, tallies: dict[str, list[Tally[Any]]], cut: Cut, share: float
) -> Callable[[int], Any]:
    """Returns a function that gives the counts `whole` without one jackknife region of the `cut`.

    A realisation drops this `share` of the pairs that have only one end in that region.
    """

    def tables(table_of: Callable[[Tally[Any]], Any]) -> dict[str, Any]:
        return {x: reduce(Histogram.followed_by, map(table_of, y)) for x, y in tallies.items()}

    if not whole.layout.box:
        return lambda index: replace(whole, tables=tables(lambda x: x.without(index, share)))
    box = CutBox(cut, whole.layout, share)

    @cache
    def without(index: int) -> Any:
        rest = tables(lambda tally: box.without(tally, index))
        return replace(whole, tables=box.as_whole_box(rest, index))

    return without
