checkpoint await_catalogs:
    """Delays the plan until the user's own rules have made their catalogues, in a module."""
    input:
        catalogs=plan.made_catalogs,
    output:
        done=touch(plan.catalogs_done),


rule prepare:
    """Reads a catalogue, sorts it in space, and estimates how many neighbours its points have."""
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
    """Splits the randoms into disjoint subsets, with the config's seed, and sorts each subset."""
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
    """Puts the randoms on a mesh, from which each mock then computes its DR."""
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
