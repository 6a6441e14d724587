from snakemake.utils import min_version

min_version("9.27")


include: "workflow/rules/common.smk"


report: bridge.caption or "workflow/report/workflow.rst"


rule all:
    input:
        results=bridge.targets,


include: "workflow/rules/prepare.smk"
include: "workflow/rules/count.smk"
include: "workflow/rules/estimate.smk"
include: "workflow/rules/batch.smk"
include: "workflow/rules/covariance.smk"
include: "workflow/rules/model.smk"
include: "workflow/rules/plot.smk"
include: "workflow/rules/by_products.smk"
