"""Writes the HDF5 files of lsstypes, which DESI's fitting codes read.

Every object is a group whose dataset `name` says what it is. The objects here are nested
dictionaries, and a dictionary becomes a group. One named `attrs` becomes its attributes.
"""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import h5py
import numpy as np

from pairspec.base import Floats
from pairspec.estimators import MeshBispectrum, PowerSpectrum
from pairspec.estimators.three_point import is_distinct, sides_of
from pairspec.files.likelihoods import AnyBispectrum, Exported
from pairspec.files.paths import PathLike
from pairspec.files.plain import window_notes
from pairspec.files.records import creating
from pairspec.harmonics import degrees_of
from pairspec.quadrature import bin_rule, shell_volumes
from pairspec.theory import BispectrumWindow, WindowMatrix
from pairspec.theory.result_window import Window

Tree: TypeAlias = dict[str, Any]

_LABELS = {
    "mesh2_spectrum_poles": "spectrum2",
    "count2_correlation_poles": "correlation2",
    "mesh3_spectrum_poles": "spectrum3",
}


def observable_of(result: Exported, vector: Floats, notes: Mapping[str, Any]) -> Tree:
    """Returns a result's multipoles, with this data `vector`. The `notes` become attributes."""
    sight = {"los": result.counts.layout.los}
    attributes = {"zeff" if name == "z_eff" else name: value for name, value in notes.items()}
    if isinstance(result, AnyBispectrum):
        return _bispectrum(result, attributes | ({} if result.r0 < np.inf else sight))
    known, nodes, modes = result.effective, _mean_by_volume(result.bins), None
    if isinstance(result, PowerSpectrum):
        nodes, modes = result.k_mean, result.modes
    poles = _poles(result.variable, result.bins, nodes, result.ells, vector, modes)
    for ell in result.ells:
        # lsstypes averages regions by their `norm`. Models scale their noise by the shot noise.
        pole = poles[str(ell)]
        pole |= {"norm": known.norm * pole["norm"], "attrs": attributes | sight}
        if ell == 0 and isinstance(result, PowerSpectrum):
            pole["num_shotnoise"] = (known.shot_noise or 0) * pole["norm"]
    return poles | {"attrs": attributes | sight}


def together(parts: Sequence[Tree]) -> Tree:
    """Returns one tree of several statistics, each under a label such as "spectrum3"."""
    if len(parts) == 1:
        return parts[0]
    kinds = [_LABELS[x["name"]] for x in parts]
    labels = [x + "x" * kinds[:index].count(x) for index, x in enumerate(kinds)]
    tree = {"name": "tree_base", "labels_names": "observables", "labels_values": labels}
    return tree | dict(zip(labels, parts, strict=True))


def window_of(windows: Sequence[Window | BispectrumWindow], observables: Sequence[Tree]) -> Tree:
    """Returns a window matrix. Its `theory` has the model's nodes, and values of zero."""
    from scipy.linalg import block_diag  # slow to import

    theories, notes = list(map(_theory_of, windows)), Tree()
    for theory, observable, window in zip(theories, observables, windows, strict=True):
        for label in theory["labels_values"] if "zeff" in observable["attrs"] else ():
            theory[label]["meta"]["z"] = observable["attrs"]["zeff"]
        notes |= {} if isinstance(window, BispectrumWindow) else window_notes(window)
    tree = {"observable": together(observables), "theory": together(theories), "attrs": notes}
    return {"name": "window_matrix", "value": block_diag(*(x.matrix for x in windows)), **tree}


def _theory_of(window: Window | BispectrumWindow) -> Tree:
    zeros = np.zeros(window.matrix.shape[1])
    if not isinstance(window, WindowMatrix | BispectrumWindow):
        return _poles("r", window.shells, window.r, window.theory_ells, zeros)
    ends = np.pad(window.k, 1, "reflect", reflect_type="odd")
    middles = ((ends[1:] + ends[:-1]) / 2).clip(min=0)
    edges = np.column_stack([middles[:-1], middles[1:]])
    if isinstance(window, WindowMatrix):
        return _poles("k", edges, window.k, window.theory_ells, zeros)
    sides = sides_of(len(edges), diagonal=False)
    each = (
        _bispectrum_pole(tuple(x), "sugiyama", window.k[sides], edges[sides], zeros[: len(sides)])
        for x in window.theory_ells.tolist()
    )
    return _bispectrum_poles(list(each))


def _bispectrum(result: AnyBispectrum, attributes: Tree) -> Tree:
    """Returns the multipoles of a bispectrum. Each has those of its bins that are in the vector."""
    bins, elements, poles = result.bins, result.elements, []
    triangles = shell_volumes(*bins.T)[result.sides].prod(axis=1)
    if isinstance(result, MeshBispectrum):
        triangles = result.counts.triangles
    basis = "sugiyama" + "-diagonal" * (len(result.sides) == len(bins))
    basis = "scoccimarro" if result.sides.shape[1] == 3 else basis
    for index, rows in enumerate(is_distinct(result.ells, result.sides)):
        sides, ell = result.sides[rows], result.ells[index]
        label = ell if basis == "scoccimarro" else degrees_of(ell)
        values = result.vector[elements[:, 0] == index]
        pole = _bispectrum_pole(label, basis, _mean_by_volume(bins)[sides], bins[sides], values)
        pole |= {"norm": attributes["norm"] * pole["norm"], "nmodes": triangles[rows]}
        poles += [pole | {"attrs": attributes}] * bool(rows.any())
    return _bispectrum_poles(poles) | {"attrs": attributes}


def _bispectrum_pole(ell: Any, basis: str, k: Floats, edges: Floats, values: Floats) -> Tree:
    ones = np.ones(len(values))
    arrays = {"value": values, "num_shotnoise": 0 * ones, "norm": ones, "nmodes": ones}
    names = {"name": "mesh3_spectrum_pole", "coords_names": ["k"], "values_names": [*arrays]}
    return {**names, **arrays, "k": k, "k_edges": edges, "meta": {"ell": ell, "basis": basis}}


def _bispectrum_poles(each: Sequence[Tree]) -> Tree:
    poles = {"_".join(map(str, np.ravel(x["meta"]["ell"]))): x for x in each}
    return {
        "name": "mesh3_spectrum_poles",
        "labels_names": "ells",
        "labels_values": [*poles],
    } | poles


def covariance_of(matrix: Floats, observable: Tree, mocks: int) -> Tree:
    """Returns a covariance. One from `mocks` has their number as `nobs`, for Hartlap's factor."""
    attributes = {"mocks": mocks} | ({"nobs": mocks} if mocks else {})
    tree = {"value": matrix, "observable": observable, "attrs": attributes}
    return {"name": "covariance_matrix", **tree}


def likelihood_of(observable: Tree, window: Tree, covariance: Tree) -> Tree:
    parts = {"observable": observable, "window": window, "covariance": covariance}
    return {"name": "gaussian_likelihood", **parts}


def write(tree: Tree, path: PathLike) -> None:
    with creating(path, None, libver=("v108", "latest")) as file:  # for attributes over 64 kB
        _fill(file, tree)


def _fill(group: h5py.Group, tree: Tree) -> None:
    for name, value in tree.items():
        if name == "attrs":
            group.attrs.update(value)
        elif isinstance(value, dict):
            _fill(group.create_group(name), value)
        else:
            is_text = isinstance(value, str | list)
            group.create_dataset(name, data=value, dtype=h5py.string_dtype() if is_text else None)


def _mean_by_volume(bins: Floats) -> Floats:
    x, weights = bin_rule(bins, 2)
    return np.asarray(np.sum(x * weights, axis=1))


def _poles(
    variable: str,
    bins: Floats,
    nodes: Floats,
    ells: Sequence[int],
    vector: Floats,
    modes: Floats | None = None,
) -> Tree:
    """Returns the multipoles of P if the `variable` is "k", and those of ξ if it is "r"."""
    # lsstypes joins bins with nmodes or RR0 as their weights, and our bins are means over volume.
    volumes, ones = shell_volumes(*bins.T), np.ones(len(bins))
    if variable == "k":
        name, modes = "mesh2_spectrum_pole", volumes if modes is None else modes
        others = {"num_shotnoise": 0 * ones, "norm": ones, "nmodes": modes}
    else:
        name, variable = "count2_correlation_pole", "s"
        others = {"RR0": volumes, "norm": ones}
    shared: Tree = {"name": name, "coords_names": [variable], "values_names": ["value", *others]}
    shared |= others | {variable: nodes, f"{variable}_edges": bins}
    poles = {
        str(ell): shared | {"value": row, "meta": {"ell": ell}}
        for ell, row in zip(ells, vector.reshape(len(ells), -1), strict=True)
    }
    return {"name": f"{name}s", "labels_names": "ells", "labels_values": list(poles), **poles}
