rule covariance:
    """Computes the covariance of the mocks (Eq. 6.7), for one statistic or jointly for several."""
    input:
        results=bridge.inputs("covariance", *RESULTS),
        parts=bridge.inputs("covariance", "covariance/*/sample.h5"),
    output:
        covariance=bridge.path("covariance/{name}/sample.h5"),
        matrix=bridge.path("covariance/{name}/sample.txt"),
        mean=bridge.path("covariance/{name}/mean.txt"),
        correlation=bridge.path("covariance/{name}/correlation.txt"),
    log:
        bridge.path("logs/covariance/{name}.log"),
    localrule: True
    conda:
        bridge.environment
    resources:
        **bridge.resources("covariance"),
    params:
        job_file=bridge.job_file("covariance"),
    shell:
        STAGE


rule sample_omega:
    """Samples one part of the integrals Ω (Eqs. 5.11 and 5.13), with its own random numbers."""
    input:
        catalogs=bridge.inputs("omega", "prepared/*.h5"),
        counts=bridge.inputs("omega", "counts/*.h5"),
        xi=bridge.user_files("omega"),
    output:
        omega=bridge.path("omega/{name}.h5"),
    log:
        bridge.path("logs/omega/{name}.log"),
    conda:
        bridge.environment
    threads: bridge.cores("omega")
    resources:
        **bridge.resources("omega"),
    params:
        job_file=bridge.job_file("omega"),
        launcher=bridge.launcher,
    shell:
        LAUNCHED_STAGE


rule window_functions:
    """Finds the correlation functions of one region's windows, for a theory without sampling."""
    input:
        catalogs=bridge.inputs("windows", "prepared/*.h5"),
        counts=bridge.inputs("windows", "counts/*.h5"),
    output:
        windows=bridge.path("windows/{name}.h5"),
    log:
        bridge.path("logs/windows/{name}.log"),
    conda:
        bridge.environment
    threads: bridge.cores("windows")
    resources:
        **bridge.resources("windows"),
    params:
        job_file=bridge.job_file("windows"),
        launcher=bridge.launcher,
    shell:
        LAUNCHED_STAGE


rule theory_covariance:
    """Computes the theory covariance from the window functions, or from Ω (Eqs. 5.10 and 5.12)."""
    input:
        integrals=bridge.inputs("theory", "omega/*.h5", "windows/*.h5"),
        models=bridge.user_files("theory"),
        bispectra=bridge.inputs("theory", *RESULTS),
        compared=bridge.inputs("theory", "covariance/*.h5"),
    output:
        covariance=bridge.path("covariance/{name}/theory.h5"),
        matrix=bridge.path("covariance/{name}/theory.txt"),
    log:
        bridge.path("logs/theory/{name}.log"),
    localrule: True
    conda:
        bridge.environment
    resources:
        **bridge.resources("theory"),
    params:
        job_file=bridge.job_file("theory"),
    shell:
        STAGE


for sample in bridge.samples:

    rule jackknife:
        """Estimates covariances from one catalogue, by leaving out each jackknife region in turn."""
        name:
            rule_name("jackknife", sample)
        input:
            catalogs=bridge.inputs("jackknife", "prepared/*.h5", "upweights/*.txt"),
        output:
            covariances=bridge.jackknives(sample, ".h5"),
            matrices=bridge.jackknives(sample, ".txt"),
        log:
            bridge.path("logs/jackknife.log", sample),
        conda:
            bridge.environment
        threads: bridge.cores("jackknife")
        resources:
            **bridge.resources("jackknife"),
        params:
            job_file=bridge.job_file("jackknife"),
            launcher=bridge.launcher,
        shell:
            LAUNCHED_STAGE


rule near_jackknife:
    """Makes the jackknife of the near pairs that calibrates a theory without R0."""
    input:
        catalogs=bridge.inputs("near_jackknife", "prepared/*.h5", "upweights/*.txt"),
    output:
        covariance=bridge.path("covariance/{name}/near_jackknife.h5"),
        matrix=bridge.path("covariance/{name}/near_jackknife.txt"),
    log:
        bridge.path("logs/near_jackknife/{name}.log"),
    conda:
        bridge.environment
    threads: bridge.cores("near_jackknife")
    resources:
        **bridge.resources("near_jackknife"),
    params:
        job_file=bridge.job_file("near_jackknife"),
        launcher=bridge.launcher,
    shell:
        LAUNCHED_STAGE


rule given_matrix:
    """Checks the user's own covariance matrix against the results that it is for."""
    input:
        matrix=bridge.user_files("matrix"),
        results=bridge.inputs("matrix", *RESULTS),
    output:
        covariance=bridge.path("covariance/{name}/given.h5"),
    log:
        bridge.path("logs/matrix/{name}.log"),
    localrule: True
    conda:
        bridge.environment
    resources:
        **bridge.resources("matrix"),
    params:
        job_file=bridge.job_file("matrix"),
    shell:
        STAGE
