"""Catalogues of weighted points, and the geometry that they live in."""

from pairspec.catalog.box import Box, as_box, check_fills_box
from pairspec.catalog.cosmology import Cosmology
from pairspec.catalog.points import Catalog, CatalogSummary
