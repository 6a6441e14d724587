"""Moves galaxies back along their large-scale flows, which sharpens the BAO.

This is not in the paper; see Eisenstein et al. (2007). `periodic_mesh` paints, transforms and reads
a mesh. `displacement` finds the flows on it, and `catalogs` moves the points.
"""

from pairspec.reconstruction.catalogs import Reconstructed, Reconstruction
from pairspec.reconstruction.options import ReconstructionOptions, Settings

# Increase this if the same catalogues give other displacements, so that workflows find them again.
RECONSTRUCTION_VERSION = 1
