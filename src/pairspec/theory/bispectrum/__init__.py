"""The window matrix of a bispectrum. `matrix` has its columns, and `windows` fills them."""

from pairspec.theory.bispectrum.matrix import BispectrumWindow
from pairspec.theory.bispectrum.windows import bispectrum_window, lack_of_window
