# A batch does the work of the rules from prepare to assemble for many mocks, in one job. The mocks'
# results are not declared as its outputs, because Snakemake would delete all if one mock failed.


rule measure_batch:
    """Measures many mocks in one job, from their catalogue files to their results."""
    input:
        catalogs=plan.user_files("batch"),
        randoms=plan.inputs("batch", "prepared/*.h5", "subsets/*.h5"),
        mesh=plan.inputs("batch", "mesh/*.h5"),
        counts=plan.inputs("batch", "counts/*.h5"),
        corrections=plan.inputs("batch", "correction/*.h5"),
    output:
        done=plan.path(".run/batch/{name}.done"),
    log:
        plan.path("logs/batch/{name}.log"),
    conda:
        plan.environment
    threads: plan.cores("batch")
    resources:
        **plan.resources("batch"),
    params:
        order=plan.order("batch"),
        launcher=plan.launcher,
    shell:
        LAUNCHED_STAGE


ruleorder: results_of_batch > assemble


rule results_of_batch:
    """Makes Snakemake run a mock's batch when a target or a user's rule asks for its results."""
    input:
        batch=plan.batch_of_mock,
    output:
        results=plan.results(".h5"),
        tables=plan.results(".txt"),
