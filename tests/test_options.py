"""Each declared option is a keyword, a flag and a config key, and the schema describes it."""

import inspect
import json
import subprocess
import sys

import jsonschema
import numpy as np
import pytest
import yaml
from conftest import ROOT
from suites import FINE, SURVEY, work

import pairspec
from pairspec import Cosmology, InputError, load, power_spectrum, read_catalog
from pairspec.cli import cli
from pairspec.files.read_options import ReadOptions
from pairspec.options import options_of
from pairspec.workflow.config import Catalogs, parse_config

SCHEMA = json.loads((ROOT / "config/schema.json").read_text())


def test_every_reading_option_has_all_three_forms():
    names = options_of(ReadOptions).keys()
    assert names <= inspect.signature(read_catalog).parameters.keys()
    shared = names - {"axis", "randoms", "seed", "targets"}  # these follow from other options
    assert shared <= Catalogs.model_fields.keys()
    for command in ("power", "xi", "bispectrum", "covariance", "jackknife", "inspect"):
        assert shared <= {flag.name for flag in cli.get_command(None, command).params}


def test_reading_options_give_one_result_in_all_three_forms(command):
    rng = np.random.default_rng(1)
    tables = {}
    for name, size in {"data": 500, "randoms": 2000}.items():
        tables[name] = rng.uniform([0, 0, 0.1, 1, 1], [10, 10, 0.12, 2, 2], (size, 5))
        np.savetxt(f"{name}.txt", tables[name], header="ra dec z a b")
    options = {"omega_m": 0.25, "w": -0.9, "weight": "a", "random_weight": "b"}
    options |= {"random_select": "a < 1.9"}

    cosmology, (ra, dec, z, a, b) = Cosmology(0.25, w=-0.9), tables["randoms"].T
    randoms = pairspec.Catalog.from_sky(ra, dec, z, cosmology, b).take(np.flatnonzero(a < 1.9))
    data = pairspec.Catalog.from_sky(*tables["data"].T[:3], cosmology, tables["data"][:, 3])
    expected = power_spectrum(data, randoms, **FINE).multipoles

    read = [read_catalog(f"{x}.txt", randoms=x == "randoms", **options) for x in tables]
    flags = [word for x, y in options.items() for word in ("--" + x.replace("_", "-"), y)]
    flags += ["--r0", FINE["r0"], "--k", FINE["k"], "--ells", ",".join(map(str, FINE["ells"]))]
    assert command("power", "data.txt", "--randoms", "randoms.txt", *flags, "-o", "p.h5")[0] == 0
    catalogs = {"data": "data.txt", "randoms": "randoms.txt"} | options
    work({"catalogs": catalogs, "spectra": {"p": FINE}})
    for result in (power_spectrum(*read, **FINE), load("p.h5"), load("results/power/p/data.h5")):
        np.testing.assert_allclose(result.multipoles, expected, rtol=1e-6)


def test_options_that_leave_a_doubt_are_refused():
    with pytest.raises(InputError, match="say randoms=True or randoms=False"):
        read_catalog("any.txt", random_weight="b")
    with pytest.raises(InputError, match="give either cosmology or omega_m"):
        read_catalog("any.txt", Cosmology(0.3), omega_m=0.31)
    with pytest.raises(TypeError, match="omega"):
        read_catalog("any.txt", omega=0.3)
    with pytest.raises(TypeError, match="'k'"):
        power_spectrum(np.eye(3), box=10, r0=1)
    catalogs = SURVEY["catalogs"] | {"omega_m": 0.31}
    with pytest.raises(InputError, match="catalogs: give either cosmology or omega_m"):
        parse_config(SURVEY | {"catalogs": catalogs, "cosmology": {"omega_m": 0.3}})
    with pytest.raises(InputError, match=r"for_data\.omega_m bears on the randoms too"):
        parse_config(SURVEY | {"catalogs": catalogs | {"data": "a", "for_data": {"omega_m": 0.3}}})


def test_the_shipped_schema_is_up_to_date():
    command = [sys.executable, "-m", "pairspec.workflow.schema"]
    assert json.loads(subprocess.check_output(command)) == SCHEMA, "run `make schema`"


@pytest.mark.parametrize("name", ["demo", "paper", "template"])
def test_the_schema_accepts_the_shipped_configs(name):
    jsonschema.validate(yaml.safe_load((ROOT / f"config/{name}.yaml").read_text()), SCHEMA)


@pytest.mark.parametrize(
    ("change", "valid"),
    [
        ({"catalogs": {"data": "a", "box": [50, 60, 70], "weight": 1, "z_range": None}}, True),
        ({"catalogs": {"mocks": "{id}", "ids": 3, "randoms": "r", "columns": {"w": 5}}}, True),
        ({"spectra": {"a": {"r0": 20, "k": [[0, 1]], "ells": "0,2"}}, "theory": None}, True),
        ({"spectra": {"a": {"r0": 20, "k": [0, 1], "ells": 0}}, "theory": True}, True),
        ({"subset": 3}, False),
        ({"subsets": 0}, False),
        ({"seed": -1}, False),
        ({"spectra": {"a": {"k": "0,1"}}}, True),
        ({"spectra": {"a": {"r0": 20}}}, False),
        ({"spectra": {"a": FINE | {"r0": -1}}}, False),
        ({"spectra": {"a": FINE | {"phi": "cubic"}}}, False),
        ({"catalogs": {"data": "a", "box": 99, "preset": "sdss"}}, False),
    ],
)
def test_the_schema_and_pairspec_judge_alike(change, valid):
    assert jsonschema.Draft202012Validator(SCHEMA).is_valid(SURVEY | change) == valid
    if valid:
        parse_config(SURVEY | change)
    else:
        with pytest.raises(InputError):
            parse_config(SURVEY | change)


def test_a_measurement_starts_without_the_slow_imports():
    code = "from pairspec.cli import cli, sys; cli.get_command(0, 'power'); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"pydantic", "astropy", "scipy", "matplotlib", "snakemake"} & set(loaded)
