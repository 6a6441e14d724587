checkpoint await_catalogs:
    """In a module, the user's own rules may make the catalogues. The plan waits for them."""
    input:
        catalogs=plan.made_catalogs,
    output:
        done=touch(plan.catalogs_done),


rule prepare:
    """Reads a catalogue, sorts it in space, and notes where its pairs lie."""
    input:
        catalog=plan.user_files("prepare"),
    output:
        prepared=plan.path("prepared/{name}.h5"),
    log:
        plan.path("logs/prepare/{name}.log"),
    conda:
        plan.environment
    resources:
        **plan.resources("prepare"),
    params:
        order=plan.order("prepare"),
        launcher=plan.launcher,
    shell:
        LAUNCHED_STAGE


rule split_randoms:
    """Disjoint seeded subsets, each sorted in space."""
    input:
        randoms=plan.inputs("split", "prepared/*.h5"),
    output:
        subsets=(str if plan.config.keeps_subsets else temp)(plan.path("subsets/{name}.h5")),
    log:
        plan.path("logs/split/{name}.log"),
    conda:
        plan.environment
    resources:
        **plan.resources("split"),
    params:
        order=plan.order("split"),
        launcher=plan.launcher,
    shell:
        LAUNCHED_STAGE


rule smooth_randoms:
    """The randoms on a mesh, from which each mock takes its DR."""
    input:
        randoms=plan.inputs("smooth", "prepared/*.h5"),
        subsets=plan.inputs("smooth", "subsets/*.h5"),
    output:
        mesh=plan.path("mesh/{name}.h5"),
    log:
        plan.path("logs/smooth/{name}.log"),
    conda:
        plan.environment
    threads: plan.cores("smooth")
    resources:
        **plan.resources("smooth"),
    params:
        order=plan.order("smooth"),
        launcher=plan.launcher,
    shell:
        LAUNCHED_STAGE
