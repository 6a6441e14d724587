rule count_dd:
    """Counts the pairs of one term in one chunk. Shifted randoms are counted by the rules of R."""
    input:
        catalogs=bridge.inputs("count", "prepared/*.h5"),
        upweights=bridge.inputs("count", "upweights/*.txt"),
        subsets=bridge.inputs("count", "subsets/*.h5"),
        mesh=bridge.inputs("count", "mesh/*.h5"),
    output:
        counts=bridge.path("counts/{name}.h5"),
    log:
        bridge.path("logs/count/{name}.log"),
    wildcard_constraints:
        name=r"D\d?D\d?/.+",
    priority: 1  # a mock's shifted randoms are then deleted before the next ones are made
    conda:
        bridge.environment
    threads: bridge.cores("count")
    resources:
        **bridge.resources("count"),
    params:
        job_file=bridge.job_file("count"),
        launcher=bridge.launcher,
    shell:
        LAUNCHED_STAGE


use rule count_dd as count_dr with:
    wildcard_constraints:
        name=r"(D\d?[RS]|[RS]\d?D)\d?/.+",


use rule count_dd as count_rr with:
    wildcard_constraints:
        name=r"(R\d?R|S\d?S)\d?/.+",


rule count_all:
    """Makes all the counts of a member that has its own randoms, if meshes give every bin."""
    input:
        catalogs=bridge.user_files("measure"),
        upweights=bridge.inputs("measure", "upweights/*.txt"),
    output:
        counts=bridge.path("counts/{name}.h5"),
    log:
        bridge.path("logs/count/{name}.log"),
    wildcard_constraints:
        name=r"all\d\d/.+",
    conda:
        bridge.environment
    threads: bridge.cores("measure")
    resources:
        **bridge.resources("measure"),
    params:
        job_file=bridge.job_file("measure"),
        launcher=bridge.launcher,
    shell:
        LAUNCHED_STAGE


rule count_field:
    """Measures from the files: a mesh's bispectrum, a grid, a huge box, or turned or stretched axes."""
    input:
        catalogs=bridge.user_files("measure_field"),
        reconstructed=bridge.inputs("measure_field", "prepared/*.h5"),
    output:
        counts=bridge.path("counts/{name}.h5"),
    log:
        bridge.path("logs/count/{name}.log"),
    wildcard_constraints:
        name=r"field/.+",
    conda:
        bridge.environment
    threads: bridge.cores("measure_field")
    resources:
        **bridge.resources("measure_field"),
    params:
        job_file=bridge.job_file("measure_field"),
        launcher=bridge.launcher,
    shell:
        LAUNCHED_STAGE


rule count_triples:
    """Counts the triples of one term in one chunk, for a bispectrum."""
    input:
        catalogs=bridge.inputs("triples", "prepared/*.h5"),
        subsets=bridge.inputs("triples", "subsets/*.h5"),
    output:
        counts=bridge.path("counts/{name}.h5"),
    log:
        bridge.path("logs/count/{name}.log"),
    wildcard_constraints:
        name=r"(DDD|NNN|RRR)2?/.+",
    conda:
        bridge.environment
    threads: bridge.cores("triples")
    resources:
        **bridge.resources("triples"),
    params:
        job_file=bridge.job_file("triples"),
        launcher=bridge.launcher,
    shell:
        LAUNCHED_STAGE
