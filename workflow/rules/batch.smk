# A batch does the work of the rules from prepare to assemble for many mocks, in one job. The mocks'
# results are not declared as its outputs, because Snakemake would delete all if one mock failed.


rule measure_batch:
    """Measures many mocks in one job, from their catalogue files to their results."""
    input:
        catalogs=bridge.user_files("batch"),
        randoms=bridge.inputs("batch", "prepared/*.h5", "subsets/*.h5"),
        upweights=bridge.inputs("batch", "upweights/*.txt"),
        mesh=bridge.inputs("batch", "mesh/*.h5"),
        counts=bridge.inputs("batch", "counts/*.h5"),
        corrections=bridge.inputs("batch", "correction/*.h5"),
    output:
        done=bridge.top(".run/batch/{name}.done"),
    log:
        bridge.top("logs/batch/{name}.log"),
    conda:
        bridge.environment
    threads: bridge.cores("batch")
    resources:
        **bridge.resources("batch"),
    params:
        job_file=bridge.job_file("batch"),
        launcher=bridge.launcher,
    shell:
        LAUNCHED_STAGE


for sample in bridge.samples:

    rule results_of_batch:
        """Makes Snakemake run a mock's batch when a target or a user's rule asks for its results."""
        name:
            rule_name("results_of_batch", sample)
        input:
            batch=bridge.batch_of_mock,
        output:
            results=bridge.results(sample, ".h5"),
            tables=bridge.results(sample, ".txt"),

    workflow.ruleorder(rule_name("results_of_batch", sample), rule_name("assemble", sample))
