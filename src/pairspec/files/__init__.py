"""Everything that is read from disk or written to it."""

from pairspec.files.bin_files import resolve_bins
from pairspec.files.catalog_writer import write_catalog
from pairspec.files.catalogs import read_catalog
from pairspec.files.curves import read_curve, read_matter_power
from pairspec.files.exports import export
from pairspec.files.matrices import read_covariance
from pairspec.files.paths import PathLike, atomic, check_output
from pairspec.files.products import is_product, load, save
