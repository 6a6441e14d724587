# The captions in workflow/report explain each figure.


rule plot_multipoles:
    input:
        results=bridge.inputs("plot_multipoles", *RESULTS),
        covariance=bridge.inputs("plot_multipoles", "covariance/*.h5"),
    output:
        plot=figure("{name}.png", "multipoles", "Result"),
    log:
        bridge.path("logs/plot_multipoles/{name}.log"),
    wildcard_constraints:
        name="(?!job_times\\.png)[^/]+",
    localrule: True
    conda:
        bridge.environment
    resources:
        **bridge.resources("plot_multipoles"),
    params:
        job_file=bridge.job_file("plot_multipoles"),
    shell:
        STAGE


rule plot_reconstruction:
    input:
        results=bridge.inputs("plot_reconstruction", *RESULTS),
        suites=bridge.inputs("plot_reconstruction", "covariance/*/sample.h5"),
    output:
        plot=figure("{name}/reconstruction.png", "reconstruction", "Before and after"),
    log:
        bridge.path("logs/plot_reconstruction/{name}.log"),
    localrule: True
    conda:
        bridge.environment
    resources:
        **bridge.resources("plot_reconstruction"),
    params:
        job_file=bridge.job_file("plot_reconstruction"),
    shell:
        STAGE


rule plot_suite:
    input:
        covariance=bridge.inputs("plot_suite", "covariance/*/sample.h5"),
        data=bridge.inputs("plot_suite", *RESULTS),
    output:
        correlation=figure("{name}/correlation.png", "correlation", "Correlation matrix"),
        precision=figure("{name}/precision.png", "precision", "Precision matrix"),
        chi2=figure("{name}/chi2.png", "chi2", "χ² of each mock"),
    log:
        bridge.path("logs/plot_suite/{name}.log"),
    localrule: True
    conda:
        bridge.environment
    resources:
        **bridge.resources("plot_suite"),
    params:
        job_file=bridge.job_file("plot_suite"),
    shell:
        STAGE


rule plot_correction:
    input:
        spectra=bridge.inputs("plot_correction", "power/*.h5"),
    output:
        phi=figure("{name}/phi.png", "phi", "Survey correction"),
        ratio=figure("{name}/corrected.png", "corrected", "Corrected over uncorrected"),
    log:
        bridge.path("logs/plot_correction/{name}.log"),
    priority: 1  # this is the slowest plot, so it starts first
    localrule: True
    conda:
        bridge.environment
    resources:
        **bridge.resources("plot_correction"),
    params:
        job_file=bridge.job_file("plot_correction"),
    shell:
        STAGE


rule plot_triangles:
    input:
        bispectrum=bridge.inputs("plot_triangles", "bispectrum/*.h5"),
    output:
        plot=figure("{name}/triangles.png", "triangles", "Survey correction"),
    log:
        bridge.path("logs/plot_triangles/{name}.log"),
    localrule: True
    conda:
        bridge.environment
    resources:
        **bridge.resources("plot_triangles"),
    params:
        job_file=bridge.job_file("plot_triangles"),
    shell:
        STAGE


rule plot_truncation:
    input:
        spectra=bridge.inputs("plot_truncation", "power/*.h5"),
    output:
        plot=figure("{name}/truncation.png", "truncation", "R0 against R0"),
    log:
        bridge.path("logs/plot_truncation/{name}.log"),
    localrule: True
    conda:
        bridge.environment
    resources:
        **bridge.resources("plot_truncation"),
    params:
        job_file=bridge.job_file("plot_truncation"),
    shell:
        STAGE


rule plot_theory:
    input:
        covariance=bridge.inputs("plot_theory", "covariance/*/theory.h5"),
    output:
        omega=figure("{name}/omega.png", "omega", "Theory: the integrals"),
        terms=figure("{name}/terms.png", "terms", "Theory: the three terms"),
        comparison=figure("{name}/comparison.png", "comparison", "Theory against the samples"),
    log:
        bridge.path("logs/plot_theory/{name}.log"),
    localrule: True
    conda:
        bridge.environment
    resources:
        **bridge.resources("plot_theory"),
    params:
        job_file=bridge.job_file("plot_theory"),
    shell:
        STAGE


rule plot_calibration:
    input:
        covariance=bridge.inputs("plot_calibration", "covariance/*/theory.h5"),
    output:
        plot=figure("{name}/calibration.png", "calibration", "Theory: the calibration"),
    log:
        bridge.path("logs/plot_calibration/{name}.log"),
    localrule: True
    conda:
        bridge.environment
    resources:
        **bridge.resources("plot_calibration"),
    params:
        job_file=bridge.job_file("plot_calibration"),
    shell:
        STAGE


rule job_times:
    """Runs last. Plots the times of all jobs, and gathers their warnings."""
    input:
        everything=bridge.everything,
    output:
        times=shown(bridge.top("plots/job_times.png"), "times", "The run", "Job times"),
        warnings=shown(bridge.top("warnings.txt"), "warnings", "The run", "Warnings"),
    log:
        bridge.top("logs/times.log"),
    localrule: True
    conda:
        bridge.environment
    resources:
        **bridge.resources("times"),
    params:
        job_file=bridge.job_file("times"),
    shell:
        STAGE
