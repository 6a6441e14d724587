rule prepare:
    """Reads a catalogue, sorts it in space, and notes where its pairs lie."""
    input:
        plan.inputs("prepare"),
    output:
        plan.path("prepared/{name}.h5"),
    log:
        plan.path("logs/prepare/{name}.log"),
    conda:
        ENVIRONMENT
    resources:
        **plan.resources("prepare"),
    params:
        job=plan.order("prepare"),
    shell:
        STAGE


rule split_randoms:
    """Disjoint seeded subsets, each sorted in space."""
    input:
        plan.inputs("split"),
    output:
        (str if plan.config.keeps_subsets else temp)(plan.path("subsets/{name}.h5")),
    log:
        plan.path("logs/split/{name}.log"),
    conda:
        ENVIRONMENT
    resources:
        **plan.resources("split"),
    params:
        job=plan.order("split"),
    shell:
        STAGE


rule smooth_randoms:
    """The randoms on a mesh, from which each mock takes its DR."""
    input:
        plan.inputs("smooth"),
    output:
        plan.path("mesh/{name}.h5"),
    log:
        plan.path("logs/smooth/{name}.log"),
    conda:
        ENVIRONMENT
    threads: plan.config.threads
    resources:
        **plan.resources("smooth"),
    params:
        job=plan.order("smooth"),
        launcher=plan.launcher,
    shell:
        MPI_STAGE
