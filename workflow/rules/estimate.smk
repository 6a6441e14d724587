# These take a second or so, which is not worth a place in a cluster's queue.


rule fit_correction:
    """The survey correction, from RR, once for all mocks."""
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
    """Every statistic of one catalogue."""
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
