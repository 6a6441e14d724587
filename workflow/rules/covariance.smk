rule covariance:
    """Computes the covariance of the mocks (Eq. 6.7), for one statistic or jointly for several."""
    input:
        results=plan.inputs("covariance", *RESULTS),
        parts=plan.inputs("covariance", "covariance/*/sample.h5"),
    output:
        covariance=plan.path("covariance/{name}/sample.h5"),
        matrix=plan.path("covariance/{name}/sample.txt"),
        mean=plan.path("covariance/{name}/mean.txt"),
        correlation=plan.path("covariance/{name}/correlation.txt"),
    log:
        plan.path("logs/covariance/{name}.log"),
    localrule: True
    conda:
        plan.environment
    resources:
        **plan.resources("covariance"),
    params:
        order=plan.order("covariance"),
    shell:
        STAGE


rule sample_omega:
    """Samples one part of the integrals Ω (Eqs. 5.11 and 5.13), with its own random numbers."""
    input:
        catalogs=plan.inputs("omega", "prepared/*.h5"),
        counts=plan.inputs("omega", "counts/*.h5"),
        xi=plan.user_files("omega"),
    output:
        omega=plan.path("omega/{name}.h5"),
    log:
        plan.path("logs/omega/{name}.log"),
    conda:
        plan.environment
    threads: plan.cores("omega")
    resources:
        **plan.resources("omega"),
    params:
        order=plan.order("omega"),
        launcher=plan.launcher,
    shell:
        LAUNCHED_STAGE


rule theory_covariance:
    """Computes the theory covariance from Ω (Eqs. 5.10 and 5.12)."""
    input:
        omega=plan.inputs("theory", "omega/*.h5"),
        compared=plan.inputs("theory", "covariance/*.h5"),
    output:
        covariance=plan.path("covariance/{name}/theory.h5"),
        matrix=plan.path("covariance/{name}/theory.txt"),
    log:
        plan.path("logs/theory/{name}.log"),
    localrule: True
    conda:
        plan.environment
    resources:
        **plan.resources("theory"),
    params:
        order=plan.order("theory"),
    shell:
        STAGE


rule jackknife:
    """Estimates covariances from one catalogue, by leaving out each jackknife region in turn."""
    input:
        catalogs=plan.inputs("jackknife", "prepared/*.h5"),
    output:
        covariances=plan.jackknives(".h5"),
        matrices=plan.jackknives(".txt"),
    log:
        plan.path("logs/jackknife.log"),
    conda:
        plan.environment
    threads: plan.cores("jackknife")
    resources:
        **plan.resources("jackknife"),
    params:
        order=plan.order("jackknife"),
        launcher=plan.launcher,
    shell:
        LAUNCHED_STAGE
