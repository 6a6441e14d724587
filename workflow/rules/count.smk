rule count_dd:
    """Counts the pairs of one term (DD, DR, RD or RR) in one chunk."""
    input:
        catalogs=plan.inputs("count", "prepared/*.h5"),
        subsets=plan.inputs("count", "subsets/*.h5"),
        mesh=plan.inputs("count", "mesh/*.h5"),
    output:
        counts=plan.path("counts/{name}.h5"),
    log:
        plan.path("logs/count/{name}.log"),
    wildcard_constraints:
        name=r"D\d?D\d?/.+",
    conda:
        plan.environment
    threads: plan.cores("count")
    resources:
        **plan.resources("count"),
    params:
        order=plan.order("count"),
        launcher=plan.launcher,
    shell:
        LAUNCHED_STAGE


use rule count_dd as count_dr with:
    wildcard_constraints:
        name=r"(D\d?R|R\d?D)\d?/.+",


use rule count_dd as count_rr with:
    wildcard_constraints:
        name=r"R\d?R\d?/.+",


rule count_triples:
    """Counts the triples of one term in one chunk, for a bispectrum."""
    input:
        catalogs=plan.inputs("triples", "prepared/*.h5"),
        subsets=plan.inputs("triples", "subsets/*.h5"),
    output:
        counts=plan.path("counts/{name}.h5"),
    log:
        plan.path("logs/count/{name}.log"),
    wildcard_constraints:
        name=r"(DDD|NNN|RRR)2?/.+",
    conda:
        plan.environment
    threads: plan.cores("triples")
    resources:
        **plan.resources("triples"),
    params:
        order=plan.order("triples"),
        launcher=plan.launcher,
    shell:
        LAUNCHED_STAGE
