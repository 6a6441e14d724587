"""The graph of jobs: what each reads and writes, and with what settings.

Each layer adds its jobs to the layer below: measurements, then covariances, then the analysis.
"""

from pairspec.workflow.plan.analysis import Plan
