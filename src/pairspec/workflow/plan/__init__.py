"""The graph of jobs: what each reads and writes, and with what settings.

Each layer adds its jobs to the layer below: preparations, measurements, covariances, then the
analysis. `samples` joins the plans of several samples.
"""

from pairspec.workflow.plan.analysis import Plan
from pairspec.workflow.plan.samples import AnyPlan, plan_for, stored_plan, stored_samples
