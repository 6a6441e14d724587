rule matter_power:
    """Writes the model's matter power spectrum, from the user's file or from CAMB."""
    input:
        table=bridge.user_files("matter"),
    output:
        matter=bridge.path("model/matter_power.txt"),
    log:
        bridge.path("logs/matter/all.log"),
    localrule: True
    conda:
        bridge.environment
    resources:
        **bridge.resources("matter"),
    params:
        job_file=bridge.job_file("matter"),
    shell:
        STAGE


rule forecast:
    """Predicts what the estimator would measure if the config's model were true."""
    input:
        matter=bridge.inputs("forecast", "model/matter_power.txt"),
        survey=bridge.inputs("forecast", "power/*.h5"),
    output:
        forecast=bridge.path("model/{name}/forecast.h5"),
        table=bridge.path("model/{name}/forecast.txt"),
        plot=figure("{name}/forecast.png", "forecast", "Model: forecast"),
    log:
        bridge.path("logs/forecast/{name}.log"),
    localrule: True
    conda:
        bridge.environment
    resources:
        **bridge.resources("forecast"),
    params:
        job_file=bridge.job_file("forecast"),
    shell:
        STAGE


rule fit_parameters:
    """Fits the model to the observed P, ξ or both, or else to those of the first mock."""
    input:
        matter=bridge.inputs("fit_parameters", "model/matter_power.txt"),
        results=bridge.inputs("fit_parameters", *RESULTS),
        covariance=bridge.inputs("fit_parameters", "covariance/*.h5"),
    output:
        fit=bridge.path("model/{name}/fit.h5"),
        table=bridge.path("model/{name}/fit.txt"),
        plot=figure("{name}/fit.png", "fit", "Model: fit"),
    log:
        bridge.path("logs/fit_parameters/{name}.log"),
    localrule: True
    conda:
        bridge.environment
    resources:
        **bridge.resources("fit_parameters"),
    params:
        job_file=bridge.job_file("fit_parameters"),
    shell:
        STAGE


rule bao_template:
    """Writes the linear power of the BAO fits, from the user's file or from CAMB."""
    input:
        table=bridge.user_files("template"),
    output:
        template=bridge.path("bao/linear_power.txt"),
    log:
        bridge.path("logs/template/all.log"),
    localrule: True
    conda:
        bridge.environment
    resources:
        **bridge.resources("template"),
    params:
        job_file=bridge.job_file("template"),
    shell:
        STAGE


rule fit_bao:
    """Fits the BAO scale to the observed P or ξ, or else to the first mock's, and to each mock."""
    input:
        template=bridge.inputs("bao", "bao/linear_power.txt"),
        result=bridge.inputs("bao", *RESULTS),
        covariances=bridge.inputs("bao", "covariance/*.h5"),
    output:
        fit=bridge.path("bao/{name}/fit.h5"),
        table=bridge.path("bao/{name}/fit.txt"),
        plot=figure("{name}/bao.png", "bao", "BAO fit"),
    log:
        bridge.path("logs/bao/{name}.log"),
    localrule: True
    conda:
        bridge.environment
    resources:
        **bridge.resources("bao"),
    params:
        job_file=bridge.job_file("bao"),
    shell:
        STAGE


rule export:
    """Writes P, B or both, with the covariance and the window matrix, for a likelihood code."""
    input:
        results=bridge.inputs("export", *RESULTS),
        covariance=bridge.inputs("export", "covariance/*.h5"),
    output:
        data=bridge.path("export/{name}_data.txt"),
        covariance=bridge.path("export/{name}_covariance.txt"),
        window=bridge.path("export/{name}_window.txt"),
    log:
        bridge.path("logs/export/{name}.log"),
    localrule: True
    conda:
        bridge.environment
    resources:
        **bridge.resources("export"),
    params:
        job_file=bridge.job_file("export"),
    shell:
        STAGE


rule export_lsstypes:
    """Writes multipoles for lsstypes, and beside them their window, covariance and likelihood."""
    input:
        result=bridge.inputs("lsstypes", *RESULTS),
        covariance=bridge.inputs("lsstypes", "covariance/*.h5"),
    output:
        file=bridge.path("export/lsstypes/{name}_data.h5"),
    log:
        bridge.path("logs/lsstypes/{name}.log"),
    localrule: True
    conda:
        bridge.environment
    resources:
        **bridge.resources("lsstypes"),
    params:
        job_file=bridge.job_file("lsstypes"),
    shell:
        STAGE


rule export_pycorr:
    """Writes the histograms of a statistic for pycorr."""
    input:
        result=bridge.inputs("pycorr", *RESULTS),
    output:
        file=bridge.path("export/pycorr/{name}.npy"),
    log:
        bridge.path("logs/pycorr/{name}.log"),
    localrule: True
    conda:
        bridge.environment
    resources:
        **bridge.resources("pycorr"),
    params:
        job_file=bridge.job_file("pycorr"),
    shell:
        STAGE
