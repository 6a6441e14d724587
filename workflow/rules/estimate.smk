# These rules are local: each job takes about a second, which is not worth a wait in a queue.


rule fit_correction:
    """Fits the survey correction Φ to RR, once for all the mocks that share their randoms."""
    input:
        rr=plan.inputs("fit", "counts/*.h5"),
    output:
        correction=plan.path("correction/{name}.h5"),
    log:
        plan.path("logs/fit/{name}.log"),
    localrule: True
    conda:
        plan.environment
    resources:
        **plan.resources("fit"),
    params:
        order=plan.order("fit"),
    shell:
        STAGE


rule assemble:
    """Adds up the counts of one sample, and estimates every statistic from them."""
    input:
        counts=plan.inputs("assemble", "counts/*.h5"),
        corrections=plan.inputs("assemble", "correction/*.h5"),
    output:
        results=plan.results(".h5"),
        tables=plan.results(".txt"),
    log:
        plan.path("logs/assemble/{name}.log"),
    localrule: True
    conda:
        plan.environment
    resources:
        **plan.resources("assemble"),
    params:
        order=plan.order("assemble"),
    shell:
        STAGE
