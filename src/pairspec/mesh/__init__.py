"""DR and RD from a mesh, in place of counted pairs.

With normalised fields, DD − DR − RD + RR = (DD − RR) − (D − R) R − R (D − R). The last two terms
have a mean of zero. They only cancel noise, and only at the low k where the footprint has power.
So their lone R may be any smoothed copy of the randoms, without bias, and a coarse mesh holds one.
"""

from pairspec.mesh.smoother import MESH_VERSION, Smoother
from pairspec.mesh.terms import SmoothRandoms
