checkpoint await_catalogs:
    """Delays the plan until the user's own rules have made their catalogues, in a module."""
    input:
        catalogs=bridge.made_catalogs,
    output:
        done=touch(bridge.catalogs_done),


rule prepare:
    """Reads a catalogue, sorts it in space, and estimates how many neighbours its points have."""
    input:
        catalog=bridge.user_files("prepare"),
    output:
        prepared=bridge.path("prepared/{name}.h5"),
    log:
        bridge.path("logs/prepare/{name}.log"),
    conda:
        bridge.environment
    threads: bridge.cores("prepare")
    resources:
        **bridge.resources("prepare"),
    params:
        job_file=bridge.job_file("prepare"),
        launcher=bridge.launcher,
    shell:
        LAUNCHED_STAGE


rule split_randoms:
    """Splits the randoms into disjoint subsets, with the config's seed, and sorts each subset."""
    input:
        randoms=bridge.inputs("split", "prepared/*.h5"),
    output:
        subsets=(str if bridge.config.keeps_subsets else temp)(bridge.path("subsets/{name}.h5")),
    log:
        bridge.path("logs/split/{name}.log"),
    conda:
        bridge.environment
    threads: bridge.cores("split")
    resources:
        **bridge.resources("split"),
    params:
        job_file=bridge.job_file("split"),
        launcher=bridge.launcher,
    shell:
        LAUNCHED_STAGE


rule smooth_randoms:
    """Puts the randoms on a mesh, from which each mock then computes its DR."""
    input:
        randoms=bridge.inputs("smooth", "prepared/*.h5"),
        subsets=bridge.inputs("smooth", "subsets/*.h5"),
    output:
        mesh=bridge.path("mesh/{name}.h5"),
    log:
        bridge.path("logs/smooth/{name}.log"),
    conda:
        bridge.environment
    threads: bridge.cores("smooth")
    resources:
        **bridge.resources("smooth"),
    params:
        job_file=bridge.job_file("smooth"),
        launcher=bridge.launcher,
    shell:
        LAUNCHED_STAGE


rule angular_upweights:
    """Measures a sample's angular upweights from its parent sample, or checks the user's table."""
    input:
        files=bridge.user_files("upweights"),
        catalogs=bridge.inputs("upweights", "prepared/*.h5"),
    output:
        table=bridge.path("upweights/{name}.txt"),
    log:
        bridge.path("logs/upweights/{name}.log"),
    conda:
        bridge.environment
    threads: bridge.cores("upweights")
    resources:
        **bridge.resources("upweights"),
    params:
        job_file=bridge.job_file("upweights"),
        launcher=bridge.launcher,
    shell:
        LAUNCHED_STAGE
