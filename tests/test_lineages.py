"""A suite that an earlier release finished counts nothing again.

A job is done if its receipt holds its lineage. The file below has the manifest and the lineages
that commit 4159505 gave to each of these configs.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT
from suites import FINE, SURVEY, mock, plan_of, randoms, write

from pairspec.workflow.plan.graph import COUNTING

RELEASED = ROOT / "tests/data/format_3/lineages.json"
WHOLE, XI = {"k": "0:1:0.25"}, {"r": "5:25:5"}
ONE, BOX = SURVEY["catalogs"], {"mocks": "mock_{id}.txt", "box": 100}
TWO = ONE | {"mocks2": "other_{id}.txt", "randoms2": "randoms2.txt"}
WP = {"wp": {"w": {"rp": [2, 8, 21], "pi_max": 12}}}
TRIPLES = {"bispectra": {"b": {"r0": 20, "k": "0.2:1:0.4"}}}
MANY = WP | TRIPLES | {"correlations": {"xi": XI}}
CONFIGS = {
    "counted": MANY | {"chunks": 2, "jackknife": 4, "theory": True},
    "mesh": MANY | {"mesh": True, "mesh_cell": 9, "subsets": 3, "seed": 2},
    "graded": MANY | {"graded": True, "los": "firstpoint", "mu_orders": 16},
    "cut": WP | {"theta_cut": 0.1, "mesh": True, "catalogs": ONE | {"angular_weights": "up.txt"}},
    "parent": WP | {"theta_cut": 0, "catalogs": ONE | {"parent": "other_{id}.txt"}},
    "shifted": WP | {"catalogs": ONE | {"shifted": "other_{id}.txt"}},
    "histograms alone": WP | {"spectra": {}, "mesh": True, "theta_cut": 0.1},
    "triples alone": TRIPLES | {"spectra": {}, "mesh": True},
    "two tracers": {
        "catalogs": TWO,
        "spectra": {"odd": FINE | {"ells": [0, 1]}, "second": FINE | {"tracers": [2, 2]}},
    },
    "regions": {
        "catalogs": {"data": "mock_{region}.txt", "randoms": "other_{region}.txt"}
        | {"regions": ["a", "b"]},
        "spectra": {"both": FINE, "one": FINE | {"region": "b"}},
    },
    "every k": {"spectra": {"whole": WHOLE}, "power_wedges": {"wedges": WHOLE}},
    "every k and more": MANY
    | {"spectra": {"whole": WHOLE, "fine": FINE}, "mesh": True, "los": "firstpoint"},
    "a large r0": {"spectra": {"large": WHOLE | {"r0": 200}}, "mesh": True},
    "a large r0 beside xi": {
        "spectra": {"large": WHOLE | {"r0": 200}},
        "correlations": {"xi": XI},
        "mesh": True,
    },
    "box": MANY | {"catalogs": BOX, "spectra": {"whole": WHOLE, "fine": FINE}, "los": "x"},
    "box of modes": {"catalogs": BOX, "spectra": {"whole": {"k": "log:0.1:0.9:4"}}},
    "shifted box": {"catalogs": BOX | {"shifted": "other_{id}.txt"}},
    "redshift space": {
        "catalogs": BOX | {"velocity": "300", "rsd": 0.5, "omega_m": 0.3},
        "los": "z",
    },
}


def planned(name, monkeypatch):
    """Plans a config in this folder. Returns its plan, and the lineages of the jobs that count."""
    monkeypatch.setattr("pairspec.workflow.manifest.version", lambda path, root: path)
    write(".", mock_a=mock(0), mock_b=mock(1), other_a=mock(2, 900), other_b=mock(3, 900))
    write(".", randoms=randoms(), randoms2=randoms(7))
    np.savetxt("up.txt", [[0.1, 2], [1, 1]])
    plan = plan_of(SURVEY | CONFIGS[name])
    jobs = (job for job in plan.jobs.values() if job.stage in COUNTING)
    return plan, {job.outputs[0]: job.lineage for job in jobs}


@pytest.mark.parametrize("name", CONFIGS)
def test_the_jobs_that_count_keep_their_lineage(name, tmp_path, monkeypatch):
    released = json.loads(RELEASED.read_text())[name]
    monkeypatch.chdir(tmp_path)
    Path("results").mkdir()
    Path("results/manifest.json").write_text(json.dumps(released["manifest"]))
    for _ in ("after the release", "after this version"):
        plan, lineages = planned(name, monkeypatch)
        assert lineages == released["lineages"]
        plan.manifest.save()
