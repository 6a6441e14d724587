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
    if isinstance(result, PowerSpectrum):
        return _spectrum(result.bins, result.ells, result.multipoles)
    # lsstypes joins bins with RR0 as their weights, and our bins are means over volume.
    return _correlation(result.bins, result.ells, result.multipoles)


def window_of(window: WindowMatrix | XiWindow, observable: Tree) -> Tree:
    """Returns a window matrix. Its `theory` has the model's nodes, and values of zero."""
    if isinstance(window, WindowMatrix):
        ends = np.pad(window.k, 1, "reflect", reflect_type="odd")
        middles = ((ends[1:] + ends[:-1]) / 2).clip(min=0)
        make, edges, nodes = _spectrum, np.column_stack([middles[:-1], middles[1:]]), window.k
    else:
        make, edges, nodes = _correlation, window.shells, window.r
    theory = make(edges, window.theory_ells, np.zeros((len(window.theory_ells), len(edges))), nodes)
    return {
        "name": "window_matrix",
        "value": window.matrix,
        "observable": observable,
        "theory": theory,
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


def _spectrum(
    bins: Floats, ells: Sequence[int], values: Floats, nodes: Floats | None = None
) -> Tree:
    """The number of modes only weights the bins when they are joined, so it is their volume."""
    ones = np.ones(len(bins))
    others = {"num_shotnoise": 0 * ones, "norm": ones, "nmodes": shell_volumes(*bins.T)}
    return _poles("mesh2_spectrum_pole", "k", bins, nodes, ells, values, others)


def _correlation(
    bins: Floats, ells: Sequence[int], values: Floats, nodes: Floats | None = None
) -> Tree:
    others = {"RR0": shell_volumes(*bins.T), "norm": np.ones(len(bins))}
    return _poles("count2_correlation_pole", "s", bins, nodes, ells, values, others)


def _poles(
    name: str,
    variable: str,
    bins: Floats,
    nodes: Floats | None,
    ells: Sequence[int],
    values: Floats,
    others: Tree,
) -> Tree:
    """Returns multipoles. Without `nodes`, each bin's coordinate is its mean over its volume."""
    if nodes is None:
        x, weights = bin_rule(bins, 2)
        nodes = np.sum(x * weights, axis=1)
    shared = {
        "name": name,
        "coords_names": [variable],
        "values_names": ["value", *others],
        **others,
    }
    shared |= {variable: nodes, f"{variable}_edges": bins}
    poles = {
        str(ell): shared | {"value": row, "meta": {"ell": ell}}
        for ell, row in zip(ells, values, strict=True)
    }
    return {"name": f"{name}s", "labels_names": "ells", "labels_values": list(poles), **poles}
