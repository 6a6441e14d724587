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


rule theory_covariance:
    """Computes the theory covariance from Ω (Eqs. 5.10 and 5.12)."""
    input:
        omega=bridge.inputs("theory", "omega/*.h5"),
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


rule jackknife:
    """Estimates covariances from one catalogue, by leaving out each jackknife region in turn."""
    input:
        catalogs=bridge.inputs("jackknife", "prepared/*.h5", "upweights/*.txt"),
    output:
        covariances=bridge.jackknives(".h5"),
        matrices=bridge.jackknives(".txt"),
    log:
        bridge.path("logs/jackknife.log"),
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
