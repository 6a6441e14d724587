rule by_product:
    """Leads from a file that a job may write beside its outputs to that job."""
    input:
        output=plan.maker_of_by_product,
    output:
        file=plan.path("{file}"),
    wildcard_constraints:
        file=r"covariance/[^/]+/(theory_)?precision\.txt|export/[^/]+\.sacc|report\.html",
