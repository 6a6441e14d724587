"""How a statistic is measured. The API, the workflow and the jackknife all follow this plan.

    request + options → `resolve` → `Method` → `parts_of` → each `Part` → `run` → counts

`resolve` refuses by the `rules`, and `run` takes the sorted catalogues from `Inputs`.
"""

from pairspec.plan.execute import execute, run
from pairspec.plan.inputs import Inputs
from pairspec.plan.method import Method, resolve
from pairspec.plan.parts import Origin, Part, parts_of
