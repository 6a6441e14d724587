"""Writes the HDF5 files of lsstypes, which DESI's fitting codes read.

Every object is a group whose dataset `name` says what it is. The objects here are nested
dictionaries, and a dictionary becomes a group.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import h5py
import numpy as np

from pairspec.base import Floats
from pairspec.estimators import CorrelationFunction, PowerSpectrum
from pairspec.files.paths import PathLike
from pairspec.files.records import creating
from pairspec.quadrature import bin_rule, shell_volumes
from pairspec.theory import WindowMatrix, XiWindow

Tree: TypeAlias = dict[str, Any]


def observable_of(result: PowerSpectrum | CorrelationFunction) -> Tree:
    """Returns a result's multipoles. Each bin's coordinate is its mean over its volume."""
    variable = "k" if isinstance(result, PowerSpectrum) else "s"
    x, weights = bin_rule(result.bins, 2)
    nodes = np.sum(x * weights, axis=1)
    return _poles(variable, result.bins, nodes, result.ells, result.multipoles)


def window_of(window: WindowMatrix | XiWindow, observable: Tree) -> Tree:
    """Returns a window matrix. Its `theory` has the model's nodes, and values of zero."""
    if isinstance(window, WindowMatrix):
        ends = np.pad(window.k, 1, "reflect", reflect_type="odd")
        middles = ((ends[1:] + ends[:-1]) / 2).clip(min=0)
        variable, edges, nodes = "k", np.column_stack([middles[:-1], middles[1:]]), window.k
    else:
        variable, edges, nodes = "s", window.shells, window.r
    zeros = np.zeros((len(window.theory_ells), len(edges)))
    return {
        "name": "window_matrix",
        "value": window.matrix,
        "observable": observable,
        "theory": _poles(variable, edges, nodes, window.theory_ells, zeros),
    }


def covariance_of(matrix: Floats, observable: Tree) -> Tree:
    return {"name": "covariance_matrix", "value": matrix, "observable": observable}


def likelihood_of(observable: Tree, window: Tree, covariance: Tree) -> Tree:
    parts = {"observable": observable, "window": window, "covariance": covariance}
    return {"name": "gaussian_likelihood", **parts}


def write(tree: Tree, path: PathLike) -> None:
    with creating(path, None) as file:
        _fill(file, tree)


def _fill(group: h5py.Group, tree: Tree) -> None:
    for name, value in tree.items():
        if isinstance(value, dict):
            _fill(group.create_group(name), value)
        else:
            is_text = isinstance(value, str | list)
            group.create_dataset(name, data=value, dtype=h5py.string_dtype() if is_text else None)


def _poles(variable: str, bins: Floats, nodes: Floats, ells: Sequence[int], values: Floats) -> Tree:
    """Returns the multipoles of P if the `variable` is "k", and those of ξ if it is "s"."""
    # lsstypes joins bins with nmodes or RR0 as their weights, and our bins are means over volume.
    volumes, ones = shell_volumes(*bins.T), np.ones(len(bins))
    if variable == "k":
        name = "mesh2_spectrum_pole"
        others = {"num_shotnoise": 0 * ones, "norm": ones, "nmodes": volumes}
    else:
        name = "count2_correlation_pole"
        others = {"RR0": volumes, "norm": ones}
    shared: Tree = {"name": name, "coords_names": [variable], "values_names": ["value", *others]}
    shared |= others | {variable: nodes, f"{variable}_edges": bins}
    poles = {
        str(ell): shared | {"value": row, "meta": {"ell": ell}}
        for ell, row in zip(ells, values, strict=True)
    }
    return {"name": f"{name}s", "labels_names": "ells", "labels_values": list(poles), **poles}
