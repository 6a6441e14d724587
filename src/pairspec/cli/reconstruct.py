"""pairspec reconstruct."""

from pathlib import Path
from typing import Any

import click

from pairspec import api
from pairspec.api.reconstructed_files import reconstruct_files
from pairspec.api.reconstruction import settings_of
from pairspec.base import InputError
from pairspec.cli.inputs import ReadsCatalogs, catalog_flags, take_files, take_recipes
from pairspec.cli.options import flags, given, output_flag
from pairspec.counting.options import check_geometry, given_names
from pairspec.files import check_output
from pairspec.files.catalog_writer import CATALOG_SUFFIXES
from pairspec.files.parts import other_parts


@click.command(cls=ReadsCatalogs)
@output_flag("The displaced data: .fits, .h5, .txt or .npy.")
@click.option(
    "--shifted", "second", metavar="FILE", required=True, help="The displaced randoms, likewise."
)
@flags(api.reconstruct)
@catalog_flags
def reconstruct(output: str, second: str, **options: Any) -> None:
    """Move galaxies back along their large-scale flows, which sharpens the BAO.

    DATA is a catalogue in one or more files, given with --randoms or --box. The two new files keep
    the order and all columns of the rows that pass the cuts. Measure them with the same options,
    the original randoms, and --shifted.
    """
    options = given(options)
    settings_of(options)
    files = take_files(options, [], [])
    check_geometry(given_names(options | files))
    inputs = [path for paths in files.values() for path in paths]
    inputs += [path for parts in other_parts(inputs).values() for path in parts]
    for path in (output, second):
        check_output(path, CATALOG_SUFFIXES, inputs)
    if Path(output).resolve() == Path(second).resolve():
        raise InputError(f"-o and --shifted are both {output}: each needs its own file")
    reconstruct_files(files, take_recipes(options, files), [output, second], options)
