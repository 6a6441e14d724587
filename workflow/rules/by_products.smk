rule by_product:
    """Makes Snakemake run a job when asked for a file that the job only sometimes writes."""
    input:
        output=bridge.maker_of_by_product,
    output:
        file=bridge.top("{file}"),
    wildcard_constraints:
        file=bridge.by_product(),
