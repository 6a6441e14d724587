# These rules are local: each job takes about a second, which is not worth a wait in a queue.


rule fit_correction:
    """Fits the survey correction Φ to RR, once for all the mocks that share their randoms."""
    input:
        rr=bridge.inputs("fit", "counts/*.h5"),
    output:
        correction=bridge.path("correction/{name}.h5"),
    log:
        bridge.path("logs/fit/{name}.log"),
    localrule: True
    conda:
        bridge.environment
    resources:
        **bridge.resources("fit"),
    params:
        job_file=bridge.job_file("fit"),
    shell:
        STAGE


for sample in bridge.samples:

    rule assemble:
        """Adds up the counts of one member, and estimates every statistic from them."""
        name:
            rule_name("assemble", sample)
        input:
            counts=bridge.inputs("assemble", "counts/*.h5"),
            corrections=bridge.inputs("assemble", "correction/*.h5"),
            catalogs=bridge.inputs("assemble", "prepared/*.h5"),
        output:
            results=bridge.results(sample, ".h5"),
            tables=bridge.results(sample, ".txt"),
        log:
            bridge.path("logs/assemble/{name}.log", sample),
        localrule: True
        conda:
            bridge.environment
        resources:
            **bridge.resources("assemble"),
        params:
            job_file=bridge.job_file("assemble"),
        shell:
            STAGE
