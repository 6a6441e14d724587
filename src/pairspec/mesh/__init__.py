"""Computes on meshes the pairs that matter only at low k. This is not in the paper.

Every mesh is transformed by a `field`, and summed over its `modes`. `far` and `box` give the pairs
at large separations, and `join` chooses which separations those are. `smoother` and `terms` give DR
and RD, on the bricks of a `grid`. With normalised fields D and R, the numerator of Eq. 2.12 is

    DD − DR − RD + RR = (DD − RR) − (D − R) R − R (D − R).

The last two terms have a mean of zero. They only cancel noise, and only at low k, where the
footprint has power. So the factor R outside the brackets can be replaced by a smoothed copy of the
randoms, without bias, and a coarse mesh is enough to hold that copy.

`Smoother` makes the smoothed randoms once. `SmoothRandoms.count` then gives DR and RD for each
mock. To "paint" points is to spread their weights over the nearby mesh cells (mass assignment).
"""

from pairspec.mesh.smoother import MESH_VERSION, Smoother
from pairspec.mesh.terms import SmoothRandoms
