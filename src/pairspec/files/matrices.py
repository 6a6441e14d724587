"""Reads a covariance matrix that the user has made."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pairspec.base import InputError, check_type, warn
from pairspec.covariance import Block, Covariance
from pairspec.covariance.given import given_covariance
from pairspec.covariance.matrix import MOST_ELEMENTS
from pairspec.estimators import Measurement
from pairspec.files.formats import as_source, open_table
from pairspec.files.products import is_product


def read_covariance(
    matrix: Any,
    results: Measurement | Sequence[Measurement] | Mapping[str, Measurement],
    mocks: int | None = None,
) -> Covariance:
    """Turns your own matrix into a covariance that `fit_model` and `export` take.

    Args:
        matrix: A square array, or the path of a text or `.npy` file that holds one. It has a row
            for each element of the data vector: all bins of the first ℓ, then all of the next.
        results: The result that it belongs to. For a joint matrix, a list of them in its order, or
            a mapping from the names of its blocks.
        mocks: The number of mocks that it was estimated from, which sets the Hartlap factor. Give 0
            if it comes from theory. A text file that pairspec wrote states this itself.
    """
    if not isinstance(results, Mapping):
        each: list[Any] = list(results) if isinstance(results, list | tuple) else [results]
        symbols = [getattr(x, "symbol", "") for x in each]
        names = (x + f"_{i}" * (symbols.count(x) > 1) for i, x in enumerate(symbols, 1))
        results = dict(zip(names, each, strict=True))
    for result in results.values():
        check_type(result, "each result", Measurement)
    name, header = "the matrix", {}
    if not isinstance(matrix, np.ndarray | list):
        if isinstance(matrix, str | os.PathLike) and is_product(matrix):
            raise InputError(f"{matrix} is a result of pairspec: open it with `load`")
        with open_table(as_source(matrix), lambda _: False) as table:
            _check_blocks(table.name, " ".join(table.remarks), results)
            name, header = table.name, dict(re.findall(r"(\w+) = (\w+)", " ".join(table.remarks)))
            matrix = np.column_stack(table.read(table.value_columns, MOST_ELEMENTS + 1))
    if (kind := header.get("pairspec_product", "covariance")) not in ("covariance", "export"):
        raise InputError(f"{name} holds a {kind}, and not a covariance")
    if header.get("source") == "JackknifeCovariance":
        raise InputError(
            f"{name} is a jackknife, whose inverse is biased: calibrate a theory on it"
        )
    if mocks is None and "pairspec_product" not in header:
        warn(
            f"{name} is taken to have no noise. If it comes from mocks, the errors of a fit will "
            "be too small: give the number of mocks, or 0 if there were none"
        )
    stated = int(header.get("mocks", 0)) if "pairspec_product" in header else 0
    if "pairspec_product" in header and mocks not in (None, stated):
        raise InputError(f"{name} states that it comes from {stated} mocks, and not {mocks}")
    if "calibration_factor" in header:
        warn(f"{name} lacks the noise of its calibration, which a fit adds: use its .h5 file")
    return given_covariance(
        np.asarray(matrix, float), results, stated if mocks is None else mocks, name
    )


def _check_blocks(name: str, header: str, results: Mapping[str, Measurement]) -> None:
    """Refuses a text file of pairspec whose header names other blocks, or another order."""
    stated = re.findall(r"block_\d+ = '.*?': (.*?)[ #]*(?=block_\d+_method|block_\d+ =|$)", header)
    cuts = re.findall(r"theta_cut=([^,]+)", header)
    blocks = [Block.of(result) for result in results.values()]
    if stated and not (
        len(stated) == len(blocks) and all(map(str.startswith, stated, map(str, blocks)))
    ):
        raise InputError(
            f"{name} holds {'; and '.join(stated)}. But the data vector holds "
            + "; and ".join(map(str, blocks))
        )
    for cut, block in zip(cuts, blocks, strict=False):
        if cut != str(block.theta_cut):
            raise InputError(f"{name} has theta_cut = {cut}, but the result has {block.theta_cut}")
