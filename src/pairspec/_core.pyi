from collections.abc import Callable, Sequence
from typing import Any

from pairspec.base import Floats

__version__: str

def instruction_sets() -> list[str]: ...
def sort(
    positions: Floats,
    weights: Floats,
    box: Sequence[float] | None,
    threads: int,
    with_rows: bool,
    /,
) -> dict[str, Any]: ...
def interpolated(values: Floats, step: float, x: Floats, /) -> Floats: ...
def cartesian(ra_tangents: Floats, dec_tangents: Floats, distances: Floats, /) -> Floats: ...
def rows_between(labels: Any, first: int, last: int, /) -> Any: ...
def take_rows(
    positions: Floats, weights: Floats, rows: Any, new_positions: Floats, new_weights: Floats, /
) -> None: ...
def true_and_false_pairs(
    axes: Any, sides: Sequence[float], reach: float, most: float, /
) -> tuple[int, int]: ...
def places(
    positions: Floats, weights: Any, box: Sequence[float] | None, threads: int, /
) -> tuple[Any, Any]: ...
def neighbours(
    tree: object, radius: float, box: Sequence[float] | None, probes: int, /
) -> list[list[float]]: ...
def paint(
    values: Any,
    axes_corners_and_shares: tuple[Floats, Floats, Floats],
    trees: Sequence[object],
    factor: float,
    threads: int,
    progress: Callable[[float], None] | None,
    /,
) -> None: ...
def rows_in_slab(coordinates: Floats, side: float, low: float, high: float, /) -> Any: ...
def paint_unsorted(
    values: Any,
    axes_corners_and_shares: tuple[Floats, Floats, Floats],
    positions: Floats,
    weights: Floats,
    box: Sequence[float],
    factor: float,
    threads: int,
    /,
) -> None: ...
def paint_placed(values: Any, shares: Floats, places: Any, weights: Any, first: int, /) -> None: ...
def vectors_at(
    values: Any, axes_corners_and_shares: tuple[Floats, Floats, Floats], positions: Floats, /
) -> Floats: ...
def paint_centroids(
    cells: Any,
    frame: tuple[Floats, Floats, Floats, Sequence[int], int, float],
    shares: Floats,
    positions: Floats,
    weights: Any,
    factor: float,
    threads: int,
    progress: Callable[[float], None] | None,
    /,
) -> Any: ...
def weigh(sources: Any, harmonic: tuple[int, int, bool, float], variance: float, /) -> Any: ...
def add_at(values: Any, cells: Any, first: int, weights: Any, /) -> None: ...
def add_modes(
    sums: Any, values: Any, lengths: Any, k: Any, harmonic: tuple[int, int, bool, float], /
) -> None: ...
def shell_sums(a: Any, b: Any, shells: Any, weights: Any, odd: bool, count: int, /) -> Floats: ...
def box_sums(
    products: Any,
    lengths: Any,
    k: Sequence[Floats],
    gains: Sequence[Floats],
    edges: Floats,
    axis: int,
    ell_max: int,
    slices: int,
    shot_noise: float,
    /,
) -> Floats: ...
def sample_cycle(*cycle_centres_and_seed: Any) -> tuple[Any, Any, Floats, Floats]: ...

class Run:
    def __init__(
        self, box: Sequence[float] | None, isa: str, threads: int, share: int, shares: int, /
    ) -> None: ...

def count(
    parts: Sequence[tuple[object, ...]],
    angular: tuple[float, Floats, Floats, bool],
    edges: Floats,
    orders: int,
    odd: bool,
    tube: float | None,
    run: Run,
    progress: Callable[[float], None] | None,
    /,
) -> tuple[Floats, int, int, float]: ...
def histogram(
    parts: Sequence[tuple[object, ...]],
    angular: tuple[float, Floats, Floats, bool],
    edges: Floats,
    slices: int,
    pi_max: float | None,
    run: Run,
    progress: Callable[[float], None] | None,
    /,
) -> tuple[Floats, int, int, float]: ...
def sort_on_sky(
    positions: Floats, weights: Any, weight_unit: float, per_face: int, threads: int, /
) -> tuple[Any, Any, Any]: ...
def count_on_sky(
    first: object,
    second: object | None,
    angular: tuple[float, Floats, Floats, bool],
    ring: tuple[object, ...],
    run: Run,
    progress: Callable[[float], None] | None,
    /,
) -> Floats: ...
def count_triples(
    fields: Sequence[tuple[object, float, int, int]],
    radius: float,
    radial: int,
    orders: int,
    edges: Sequence[float],
    couplings: Sequence[tuple[int, int, int, Sequence[float]]],
    axis: int,
    run: Run,
    progress: Callable[[float], None] | None,
    /,
) -> tuple[Floats, int, int, float]: ...
