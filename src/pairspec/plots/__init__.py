"""Figures. Matplotlib is slow to import, so that is left until one is drawn."""

from pairspec.plots.multipoles import plot
from pairspec.plots.style import PLOT_SUFFIXES
