rule matter_power:
    """Writes the model's matter power spectrum, from the user's file or from CAMB."""
    input:
        table=plan.user_files("matter"),
    output:
        matter=plan.path("model/matter_power.txt"),
    log:
        plan.path("logs/matter/all.log"),
    localrule: True
    conda:
        plan.environment
    resources:
        **plan.resources("matter"),
    params:
        order=plan.order("matter"),
    shell:
        STAGE


rule forecast:
    """Predicts what the estimator would measure if the config's model were true."""
    input:
        matter=plan.inputs("forecast", "model/matter_power.txt"),
        survey=plan.inputs("forecast", "power/*.h5"),
    output:
        forecast=plan.path("model/{name}/forecast.h5"),
        table=plan.path("model/{name}/forecast.txt"),
        plot=figure("{name}/forecast.png", "forecast", "Model: forecast"),
    log:
        plan.path("logs/forecast/{name}.log"),
    localrule: True
    conda:
        plan.environment
    resources:
        **plan.resources("forecast"),
    params:
        order=plan.order("forecast"),
    shell:
        STAGE


rule fit_parameters:
    """Fits the model to the observed power spectrum, or else to that of the first mock."""
    input:
        matter=plan.inputs("fit_parameters", "model/matter_power.txt"),
        spectrum=plan.inputs("fit_parameters", "power/*.h5"),
        covariance=plan.inputs("fit_parameters", "covariance/*.h5"),
    output:
        fit=plan.path("model/{name}/fit.h5"),
        table=plan.path("model/{name}/fit.txt"),
        plot=figure("{name}/fit.png", "fit", "Model: fit"),
    log:
        plan.path("logs/fit_parameters/{name}.log"),
    localrule: True
    conda:
        plan.environment
    resources:
        **plan.resources("fit_parameters"),
    params:
        order=plan.order("fit_parameters"),
    shell:
        STAGE


rule export:
    """Writes a power spectrum, its covariance and its window matrix for a likelihood code."""
    input:
        spectrum=plan.inputs("export", "power/*.h5"),
        covariance=plan.inputs("export", "covariance/*.h5"),
    output:
        data=plan.path("export/{name}_data.txt"),
        covariance=plan.path("export/{name}_covariance.txt"),
        window=plan.path("export/{name}_window.txt"),
    log:
        plan.path("logs/export/{name}.log"),
    localrule: True
    conda:
        plan.environment
    resources:
        **plan.resources("export"),
    params:
        order=plan.order("export"),
    shell:
        STAGE
