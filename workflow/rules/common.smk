from pairspec.workflow.bridge import Bridge

if not config:

    configfile: workflow.source_path("../../config/demo.yaml")


# The plan knows every job. A rule finds its own by the wildcard `name`, and the job's order holds
# its files and settings.
plan = Bridge(workflow, rules, checkpoints, config)

RESULTS = ("power/*.h5", "xi/*.h5", "bispectrum/*.h5")
STAGE = "pairspec stage -- {params.order:q} 2>&1 | tee -- {log:q} >&2"
LAUNCHED_STAGE = (
    "{params.launcher} pairspec stage --ranks {resources.tasks} --threads {resources.cpus_per_task}"
    " -- {params.order:q} 2>&1 | tee -- {log:q} >&2"
)


def shown(path, caption, category, title):
    """An output that the report shows."""
    caption = f"../report/{caption}.rst"
    return report(plan.path(path), caption=caption, category=category, labels={"figure": title})


def figure(path, caption, title):
    return shown(f"plots/{path}", caption, "{name}", title)


onsuccess:
    plan.finish()


onerror:
    plan.finish()
