"""Reconstructs catalogue files, and writes new ones. The command and the workflow share this."""

from collections.abc import Mapping, Sequence
from typing import Any

from pairspec.api.reconstruction import reconstruction_of
from pairspec.files.catalogs import read_with_conversions
from pairspec.files.paths import PathLike, all_or_nothing
from pairspec.files.recipe import Recipe
from pairspec.files.reconstructed import write_drawn, write_moved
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
    read = {x: read_with_conversions(files[x], recipes[x], shown, "", threads)[0] for x in files}
    data = read["data"]
    reconstruction = reconstruction_of(data, read.pop("randoms", None), options)[0]
    with all_or_nothing():
        for role, output in zip(files, outputs, strict=False):
            write_moved(files[role], recipes[role], reconstruction, output, threads)
        if "randoms" not in files:
            drawn = reconstruction.uniform_randoms(data, options.get("seed") or 0)
            write_drawn(drawn, files["data"], recipes["data"], reconstruction, outputs[1])
