"""The window of a bispectrum: its `matrix`, its `rows`, and the `windows` that fill them."""

from pairspec.theory.bispectrum.matrix import BispectrumWindow
from pairspec.theory.bispectrum.windows import bispectrum_window
