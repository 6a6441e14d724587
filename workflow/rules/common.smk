from pairspec.estimators import STATISTICS
from pairspec.workflow.bridge import Bridge
from pairspec.workflow.jobs import rule_name

if not config:

    configfile: workflow.source_path("../../config/demo.yaml")


# The bridge knows every job, and a rule finds its job by the wildcard `name`, and by `sample` if
# there are several. The rule then runs `pairspec stage` on the job file, which holds the job's paths and settings.
bridge = Bridge(workflow, rules, checkpoints, config)

RESULTS = [f"{name}/*.h5" for name in STATISTICS]
STAGE = "pairspec stage -- {params.job_file:q} 2>&1 | tee -- {log:q} >&2"
LAUNCHED_STAGE = (
    "{params.launcher} pairspec stage --ranks {resources.tasks} --threads {resources.cpus_per_task}"
    " -- {params.job_file:q} 2>&1 | tee -- {log:q} >&2"
)


def shown(path, caption, category, title):
    """Returns an output that the report shows. `caption` names a file in workflow/report."""
    caption = f"../report/{caption}.rst"
    return report(path, caption=caption, category=category, labels={"figure": title})


def figure(path, caption, title):
    """Returns a plot that the report shows on the page of its statistic."""
    return shown(bridge.path(f"plots/{path}"), caption, bridge.category, title)


onsuccess:
    bridge.finish()


onerror:
    bridge.finish()
