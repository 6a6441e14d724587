"""How a statistic is measured. The API, the workflow and the jackknife all follow this plan.

`method` resolves a request and its options into a `Method`, or refuses them by the `rules`.
"""

from pairspec.plan.method import Method, resolve
