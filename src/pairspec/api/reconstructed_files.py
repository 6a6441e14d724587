"""Reconstructs catalogue files, and writes new ones. The command and the workflow share this."""

from collections.abc import Mapping, Sequence
from typing import Any

from pairspec.api.reconstruction import reconstruction_of
from pairspec.files.paths import PathLike, all_or_nothing
from pairspec.files.recipe import Recipe
from pairspec.files.reconstructed import read_original, write_drawn, write_moved
from pairspec.threads import thread_count


def reconstruct_files(
    files: Mapping[str, Sequence[PathLike]],
    recipes: Mapping[str, Recipe],
    outputs: Sequence[PathLike],
    options: dict[str, Any],
) -> None:
    """Writes the displaced data and the shifted randoms to the two `outputs`, or writes neither.

    `files` and `recipes` go by role: "data", and in a survey "randoms". `options` are those of
    `reconstruct`.
    """
    threads, shown = thread_count(options.get("threads")), options.get("progress", False)
    read = {role: read_original(x, recipes[role], shown, threads) for role, x in files.items()}
    data = read["data"]
    reconstruction = reconstruction_of(data, read.pop("randoms", None), options)[0]
    with all_or_nothing():
        for role, output in zip(files, outputs, strict=False):
            write_moved(files[role], recipes[role], reconstruction, output, threads)
        if "randoms" not in files:
            shifted = reconstruction.catalogs(data, None, options.get("seed") or 0).shifted
            write_drawn(shifted, files["data"], recipes["data"], outputs[1])
