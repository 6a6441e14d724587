# The captions in workflow/report explain each figure.


rule plot_multipoles:
    input:
        results=plan.inputs("plot_multipoles", *RESULTS),
        covariance=plan.inputs("plot_multipoles", "covariance/*/sample.h5"),
    output:
        plot=figure("{name}.png", "multipoles", "Multipoles"),
    log:
        plan.path("logs/plot_multipoles/{name}.log"),
    wildcard_constraints:
        name="(?!job_times\\.png)[^/]+",
    localrule: True
    conda:
        plan.environment
    resources:
        **plan.resources("plot_multipoles"),
    params:
        order=plan.order("plot_multipoles"),
    shell:
        STAGE


rule plot_suite:
    input:
        covariance=plan.inputs("plot_suite", "covariance/*/sample.h5"),
        data=plan.inputs("plot_suite", *RESULTS),
    output:
        correlation=figure("{name}/correlation.png", "correlation", "Correlation matrix"),
        precision=figure("{name}/precision.png", "precision", "Precision matrix"),
        chi2=figure("{name}/chi2.png", "chi2", "χ² of each mock"),
    log:
        plan.path("logs/plot_suite/{name}.log"),
    localrule: True
    conda:
        plan.environment
    resources:
        **plan.resources("plot_suite"),
    params:
        order=plan.order("plot_suite"),
    shell:
        STAGE


rule plot_correction:
    input:
        spectra=plan.inputs("plot_correction", "power/*.h5"),
    output:
        phi=figure("{name}/phi.png", "phi", "Survey correction"),
        ratio=figure("{name}/corrected.png", "corrected", "Corrected over uncorrected"),
    log:
        plan.path("logs/plot_correction/{name}.log"),
    priority: 1  # this is the slowest plot, so it starts first
    localrule: True
    conda:
        plan.environment
    resources:
        **plan.resources("plot_correction"),
    params:
        order=plan.order("plot_correction"),
    shell:
        STAGE


rule plot_triangles:
    input:
        bispectrum=plan.inputs("plot_triangles", "bispectrum/*.h5"),
    output:
        plot=figure("{name}/triangles.png", "triangles", "Survey correction"),
    log:
        plan.path("logs/plot_triangles/{name}.log"),
    localrule: True
    conda:
        plan.environment
    resources:
        **plan.resources("plot_triangles"),
    params:
        order=plan.order("plot_triangles"),
    shell:
        STAGE


rule plot_truncation:
    input:
        spectra=plan.inputs("plot_truncation", "power/*.h5"),
    output:
        plot=figure("{name}/truncation.png", "truncation", "R0 against R0"),
    log:
        plan.path("logs/plot_truncation/{name}.log"),
    localrule: True
    conda:
        plan.environment
    resources:
        **plan.resources("plot_truncation"),
    params:
        order=plan.order("plot_truncation"),
    shell:
        STAGE


rule plot_theory:
    input:
        covariance=plan.inputs("plot_theory", "covariance/*/theory.h5"),
    output:
        omega=figure("{name}/omega.png", "omega", "Theory: the Ω functions"),
        terms=figure("{name}/terms.png", "terms", "Theory: the three terms"),
        comparison=figure("{name}/comparison.png", "comparison", "Theory against the samples"),
    log:
        plan.path("logs/plot_theory/{name}.log"),
    localrule: True
    conda:
        plan.environment
    resources:
        **plan.resources("plot_theory"),
    params:
        order=plan.order("plot_theory"),
    shell:
        STAGE


rule job_times:
    """Runs last. Plots the times of all jobs, and gathers their warnings."""
    input:
        everything=plan.everything,
    output:
        times=shown("plots/job_times.png", "times", "The run", "Job times"),
        warnings=shown("warnings.txt", "warnings", "The run", "Warnings"),
    log:
        plan.path("logs/times.log"),
    localrule: True
    conda:
        plan.environment
    resources:
        **plan.resources("times"),
    params:
        order=plan.order("times"),
    shell:
        STAGE
