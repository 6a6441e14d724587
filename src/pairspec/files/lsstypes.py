"""Writes the HDF5 files of lsstypes, which DESI's fitting codes read.

Every object is a group whose dataset `name` says what it is. The objects here are nested
dictionaries, and a dictionary becomes a group. One named `attrs` becomes its attributes.
"""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import h5py
import numpy as np

from pairspec.base import Floats
from pairspec.estimators import PowerSpectrum
from pairspec.files.paths import PathLike
from pairspec.files.plain import window_notes
from pairspec.files.records import creating
from pairspec.quadrature import bin_rule, shell_volumes
from pairspec.theory import WindowMatrix
from pairspec.theory.result_window import Fitted, Window

Tree: TypeAlias = dict[str, Any]


def observable_of(result: Fitted, vector: Floats, notes: Mapping[str, Any]) -> Tree:
    """Returns a result's multipoles, with this data `vector`. The `notes` become attributes."""
    known, sight = result.effective, {"los": result.counts.layout.los}
    attributes = {"zeff" if name == "z_eff" else name: value for name, value in notes.items()}
    nodes, modes = _mean_by_volume(result.bins), None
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


def window_of(window: Window, observable: Tree) -> Tree:
    """Returns a window matrix. Its `theory` has the model's nodes, and values of zero."""
    if isinstance(window, WindowMatrix):
        ends = np.pad(window.k, 1, "reflect", reflect_type="odd")
        middles = ((ends[1:] + ends[:-1]) / 2).clip(min=0)
        variable, edges, nodes = "k", np.column_stack([middles[:-1], middles[1:]]), window.k
    else:
        variable, edges, nodes = "r", window.shells, window.r
    theory = _poles(variable, edges, nodes, window.theory_ells, np.zeros(window.matrix.shape[1]))
    for ell in window.theory_ells if "zeff" in observable["attrs"] else ():
        theory[str(ell)]["meta"]["z"] = observable["attrs"]["zeff"]
    tree = {"value": window.matrix, "observable": observable, "theory": theory}
    return {"name": "window_matrix", **tree, "attrs": window_notes(window)}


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
