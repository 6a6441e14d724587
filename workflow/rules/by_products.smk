rule by_product:
    """Makes Snakemake run a job when asked for a file that the job only sometimes writes."""
    input:
        output=bridge.maker_of_by_product,
    output:
        file=bridge.path("{file}"),
    wildcard_constraints:
        file=r"covariance/[^/]+/(theory_)?precision\.txt|export/[^/]+\.sacc|report\.html"
        r"|export/lsstypes/[^/]+(?<!_data)\.h5",
