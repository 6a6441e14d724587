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
    wildcard_constraints:
        name="(?!displaced_data/|shifted_randoms/).+",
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


rule reconstruct:
    """Reads and reconstructs a catalogue, and sorts the displaced data and the shifted randoms."""
    input:
        catalog=bridge.user_files("reconstruct"),
        randoms=bridge.inputs("reconstruct", "prepared/*.h5"),
    output:
        data=bridge.path("prepared/displaced_data/{name}.h5"),
        shifted=temp(bridge.path("prepared/shifted_randoms/{name}.h5")),
    log:
        bridge.path("logs/reconstruct/{name}.log"),
    conda:
        bridge.environment
    threads: bridge.cores("reconstruct")
    resources:
        **bridge.resources("reconstruct"),
    params:
        job_file=bridge.job_file("reconstruct"),
        launcher=bridge.launcher,
    shell:
        LAUNCHED_STAGE


rule write_reconstructed:
    """Writes the displaced data and the shifted randoms for the user, with all their columns."""
    input:
        catalogs=bridge.user_files("write_reconstructed"),
    output:
        data=bridge.path("reconstructed/data/{name}"),
        shifted=bridge.path("reconstructed/shifted/{name}"),
    log:
        bridge.path("logs/write_reconstructed/{name}.log"),
    conda:
        bridge.environment
    threads: bridge.cores("write_reconstructed")
    resources:
        **bridge.resources("write_reconstructed"),
    params:
        job_file=bridge.job_file("write_reconstructed"),
        launcher=bridge.launcher,
    shell:
        LAUNCHED_STAGE


rule split_randoms:
    """Splits the randoms into disjoint subsets, with the config's seed, and sorts each subset."""
    input:
        randoms=bridge.inputs("split", "prepared/*.h5"),
    output:
        subsets=(str if bridge.keeps_subsets else temp)(bridge.path("subsets/{name}.h5")),
    log:
        bridge.path("logs/split/{name}.log"),
    priority: 1  # as for the counts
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
    """Measures a member's angular upweights from its parent sample, or checks the user's table."""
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
