"""The graph of jobs: what each reads and writes, and with what settings.

Each layer adds its jobs to those of the one below: measurements, covariances, and then the rest.
"""

from pairspec.workflow.plan.analysis import Plan
