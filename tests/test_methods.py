"""Every feature with every method, and every refusal, through both the API and the workflow."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import weighted
from samples import CORNER, clumpy
from suites import mock, randoms, work, write

import pairspec
from pairspec import Catalog, InputError, load
from pairspec.api.measure import measure
from pairspec.estimators import STATISTICS
from pairspec.plan import rules

# The catalogues are tiny, so many warnings are true. Other tests check them.
pytestmark = [
    pytest.mark.usefixtures("in_an_empty_folder"),
    pytest.mark.filterwarnings("ignore::pairspec.PairspecWarning"),
]

METHODS = [
    ["box"],
    ["box", "modes"],
    ["box", rules.FAR],
    [],
    ["graded"],
    ["mesh"],
    [rules.FAR],
    ["mesh", rules.LARGE],
]
# One column for each method: = for equal numbers, x for a refusal, and . where the request has no
# option that could ask for the method. Ω has none for the last: with any R0 it describes a
# spectrum all of whose pairs are counted.
TABLE = {
    ("plain",):                     "= = = = = = = =",
    ("other los",):                 "= = = = = = x =",
    ("data2",):                     "= = = = = = = =",
    ("data2", rules.ODD):           "= = = = x x = x",
    (rules.ODD,):                   "x x x x x x = x",
    (rules.ODD, "other los"):       "x x x = x x x x",
    (rules.ODD, rules.WINDOW):      "x x x x x x = x",
    ("theta_cut",):                 "x x x = = = = =",
    ("theta_cut", rules.WINDOW):    "x x x = = = = =",
    ("angular_weights",):           "x x x = = = = =",
    ("bitweights",):                "= = = = = = = =",
    ("shifted",):                   "= = = = x x = x",
    ("values",):                    "= = = = = = = =",
    ("values", "shifted"):          "= = = = x x = x",
    ("stretch",):                   "= = = x x x x x",
    ("counted DR",):                "= = = = = . = .",
    (rules.WEDGES,):                "= = = = = = = =",
    ("xi",):                        "= . = = = = = .",
    (rules.HISTOGRAMS,):            "= . . = x x . .",
    (rules.TRIPLES,):               "= . . = x x . .",
    (rules.ZETA,):                  "= . . = x x . .",
    (rules.WINDOW,):                "= = = = = = = =",
    (rules.OMEGA,):                 "= x x = = = x .",
    (rules.WINDOWS,):               "= = = = = = = =",
    (rules.THEORY, "theta_cut"):    "x x x = = = = =",
    (rules.THEORY, "shifted"):      "= = = = x x = x",
    (rules.WINDOWS, "data2"):       "= = . = . . = .",
    (rules.JACKKNIFE,):             "= x x = x x x x",
    (rules.JACKKNIFE, "other los"): "= x x = x x x x",
    (rules.JACKKNIFE, "values"):    "= x x = x x x x",
    (rules.JACKKNIFE, "stretch"):   "= x x x x x x x",
}  # fmt: skip
MESSAGES = {rule.message(other) for rule in rules.RULES for other in rule.others}


def cells(mark):
    marks = ((x, zip(METHODS, row.split(), strict=True)) for x, row in TABLE.items())
    found = [[*method, *x] for x, row in marks for method, own in row if own == mark]
    return pytest.mark.parametrize("features", found, ids=" + ".join)


class Case:
    """Writes the files for a list of features, and asks for them in both ways."""

    def __init__(self, features):
        chosen = dict(x.split() for x in features if x.startswith("integrals"))
        features = [*features, *[rules.THEORY] * bool(chosen or "pk" in features)]
        self.features, self.files = features, {"data": "data.txt"}
        self.theory = chosen | {x: "pk.txt" for x in ("pk", "power") if x in features}
        if "noise" in features or not {rules.WINDOWS, "theta_cut", "shifted", "pk"} & {*features}:
            self.theory["noise"] = 99
        scale = [3.6, 3.6, 3.6, 1] if rules.LARGE in features else 1  # to hold an R0 of 200
        rows = {"data": mock(1), "randoms": randoms(), "data2": mock(2), "randoms2": randoms(3)}
        write(".", **{role: x * scale for role, x in rows.items()})
        write(".", shifted=clumpy(1200, 100, 4, CORNER, scale=4), angular_weights=[[0, 2], [1, 1]])
        roles = {"data2", "shifted", "angular_weights"} & {*features}
        roles |= set() if "box" in features else {"randoms", *["randoms2"] * ("data2" in roles)}
        self.files |= {role: f"{role}.txt" for role in roles}
        self.files |= {"box": 100} if "box" in features else {}
        if "bitweights" in features:
            data, bits = rows["data"] * scale, weighted.random_bits(600, 64, 1)
            pairspec.write_catalog(Catalog(data[:, :3], data[:, 3], bitweights=bits), "data.fits")
            self.files |= {"data": "data.fits", "bitweights": "BITWEIGHTS"}

        self.files |= {"values": "col(4)"} if "values" in features else {}
        self.name, self.request = "power", {"r0": 20, "k": [0.2, 0.5, 0.8], "ells": [0, 2]}
        other_los = "midpoint" if {rules.FAR, rules.LARGE} & {*features} else "firstpoint"
        for feature, change in {
            "modes": {"r0": None, "near_radius": 0},
            rules.FAR: {"r0": None, "near_radius": 40},
            rules.LARGE: {"r0": 200},
            rules.ODD: {"ells": [0, 1]},
            rules.ODD_FAR: {"ells": [0, 1], "r0": None},
            "counted DR": {"mesh": False},
            rules.MIDPOINT: {"los": "midpoint"},
            rules.NO_PHI: {"phi": "none"},
            "other los": {"los": "x" if "box" in features else other_los},
            "mesh": {"mesh": True},
            "graded": {"graded": True},
            "theta_cut": {"theta_cut": 0.2},
            rules.AXES: {"los": "xyz"},
        }.items():
            self.request |= change if feature in features else {}
        for feature, (name, bins) in {
            rules.WEDGES: ("power-wedges", {}),
            rules.EXACT: ("power-wedges", {"exact": True, "r0": None}),
            rules.TRIPLES: ("bispectrum", {}),
            rules.MESH_TRIPLES: ("bispectrum", {"r0": None, "k": [0.1, 0.2, 0.3]}),
            rules.SIGHTED: ("bispectrum", {"diagonal": True}),
            rules.ZETA: ("zeta", {"r": [5, 10, 20], "r0": None, "k": None}),
            "xi": ("xi", {"r": [5, 10, 20], "r0": None, "k": None}),
            rules.HISTOGRAMS: (
                "wp",
                {"rp": [5, 20], "pi_max": 9} | dict.fromkeys(["r0", "k", "ells"]),
            ),
        }.items():
            if feature in features:
                self.name, self.request = name, self.request | bins
        self.request = {key: x for key, x in self.request.items() if x is not None}
        np.savetxt("xi.txt", [[r, np.exp(-r / 3)] for r in range(1, 30)], header="r xi0")
        np.savetxt("pk.txt", [[k, 100] for k in (0.001, 0.01, 0.1, 1, 10)])
        self.xi = ["xi.txt"] * (3 if "data2" in self.files else 1) * ("power" not in features)

    @property
    def config(self):
        config = {"catalogs": self.files, STATISTICS[self.name].config_key: {"x": self.request}}
        is_odd_and_counted = rules.ODD in self.features and rules.FAR not in self.features
        for feature, keys in {
            rules.THEORY: {"theory": self.theory | {"xi": self.xi}},
            rules.JACKKNIFE: {"jackknife": 4},
            "stretch": {"stretch": [1.1, 0.9]},
            rules.WINDOW: {
                "export": "text" if is_odd_and_counted else "lsstypes",
                "window": {"short_window": False},
            },
        }.items():
            config |= keys if feature in self.features else {}
        return config

    def workflow(self):
        work(self.config)
        if rules.THEORY in self.features:
            return closed_terms(load("results/covariance/x/theory.h5"), "x")
        if rules.JACKKNIFE in self.features:
            return load("results/covariance/x/jackknife.h5").samples
        if rules.WINDOW in self.features:
            with h5py.File("results/export/lsstypes/x_window.h5") as file:
                return file["value"][()]
        return load(f"results/{self.name}/x/data.h5").vector

    def api(self, **more):
        options = self.files | self.request | {"threads": 1} | more
        options |= {"stretch": [1.1, 0.9]} if "stretch" in self.features else {}
        if {rules.THEORY, rules.JACKKNIFE} & {*self.features}:
            if rules.JACKKNIFE in self.features:
                options.pop("near_radius", None)
            if STATISTICS[self.name].points == 3:
                plain = {x: self.files.get(x) for x in ("data", "randoms", "box")}
                options["like"] = measure(self.name, **plain, **self.request)
                options.pop("diagonal", None)
        if rules.THEORY in self.features:
            xi = dict(zip(("11", "12", "22"), self.xi, strict=False)) or None
            theory = pairspec.theory_covariance(**options, **self.theory, xi=xi)
            return closed_terms(theory, "P_12" if "data2" in self.files else "P")
        if rules.JACKKNIFE in self.features:
            return pairspec.jackknife_covariance(**options, regions=4).samples
        result = measure(self.name, **options)
        return (
            pairspec.window_matrix(result).matrix
            if rules.WINDOW in self.features
            else result.vector
        )


def closed_terms(theory, block):
    """The variance of one block, from the terms that are not sampled."""
    return np.diag(theory.two + theory.two_dr + theory.two_rr)[theory.rows_of([block])]


@pytest.mark.slow
@cells("=")
def test_the_api_and_the_workflow_give_the_same_numbers(features):
    case = Case(features)
    ours, expected = case.workflow(), case.api()
    assert np.abs(expected).max() > 0
    # The rays of the window functions are drawn anew if the rows have another order.
    by_rays = "box" not in features and rules.THEORY in case.features and "noise" not in case.theory
    tolerance = 0.02 if by_rays else 1e-6
    np.testing.assert_allclose(ours, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def refusal_of(call):
    """Returns the one message of the table that ends the call."""
    with pytest.raises(InputError) as raised:
        call()
    assert not list(Path().rglob("*.h5"))
    found = [x for x in MESSAGES if x in str(raised.value)]
    assert len(found) == 1, raised.value
    return found[0]


@cells("x")
def test_both_refuse_with_the_same_message_of_the_table(features):
    case = Case(features)
    assert refusal_of(case.workflow) == refusal_of(case.api)


@pytest.mark.parametrize(
    ("rule", "other"),
    [pytest.param(x, y, id=" + ".join([*x.features, y])) for x in rules.RULES for y in x.others],
)
def test_each_row_of_the_table_gives_its_own_message(rule, other):
    features = [*rule.features, other]
    features += ["data2"] * (rules.ODD in features and rules.SYMMETRIC not in features)
    features += ["box"] * (
        other == rules.ODD_FAR or (other == rules.TRIPLES and rules.WINDOWS in features)
    )
    is_in_box = {rules.AXES, rules.EXACT, "stretch"} & {*features} and "randoms" not in features
    case, message = Case(features + ["box"] * bool(is_in_box)), rule.message(other)
    if other in ("mesh_cell", "mu_orders"):  # in a config they apply only where they can
        assert refusal_of(lambda: case.api(**{other: 8})) == message
        return
    if other == "parent":
        case.files["parent"] = "data.txt"
    if other == "regions":
        case.files = {x: "{region}" + y for x, y in case.files.items()} | {"regions": ["N", "S"]}
    if other == "noise":  # in a config it is for those requests that have Ω
        assert refusal_of(case.api) == message
        return
    assert refusal_of(case.workflow) == message
    has_keyword = other not in ("parent", "regions", rules.HISTOGRAMS, rules.WEDGES)
    assert not has_keyword or refusal_of(case.api) == message
