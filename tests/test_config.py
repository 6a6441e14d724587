"""The workflow's config, and the suites that it describes."""

import re
from pathlib import Path

import pytest
import yaml
from conftest import ROOT, spawn
from suites import FINE, SURVEY, plan_of, survey, work

from pairspec import InputError
from pairspec.files.suites import read_suite
from pairspec.workflow import outcome
from pairspec.workflow.config import Catalogs, Config, Model, Theory, parse_config, read_config
from pairspec.workflow.names import escape, unescape
from pairspec.workflow.suite import find_members
from pairspec.workflow.wording import with_config_keys

MINIMAL = {"catalogs": {"data": "a.txt", "box": 100}, "spectra": {"fine": FINE}}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"subset": 3}, "subset: no such key"),
        ({"chunks": 0}, "chunks: it must be at least 1, not 0"),
        ({"spectra": {}}, "spectra: give at least one"),
        ({"spectra": {"a/b": FINE}}, "spectra.a/b"),
        ({"spectra": {"a": {"r0": 20, "k": "1,0.5"}}}, "spectra.a.k: .*must rise"),
        ({"spectra": {"a": {"r0": 20, "k": 4201}}}, "spectra.a.k: put the bins in quotes"),
        ({"spectra": {"a": FINE | {"phi": "cubic"}}}, "spectra.a: phi must be"),
        ({"spectra": {"a": FINE | {"r0": 60}}}, "too large for this box"),
        ({"spectra": {"a": FINE | {"tracers": [1, 3]}}}, "spectra.a.tracers"),
        ({"spectra": {"a": FINE | {"region": "N"}}}, "spectra.a.region: N is not in"),
        ({"correlations": {"fine": {"r": "0,1"}}}, "the name fine is taken"),
        ({"correlations": {"xi": {"r": "0,1", "r0": 5}}}, "correlations.xi.r0: no such key"),
        ({"joint": {"both": ["fine", "xi"]}}, "joint.both: list some of fine"),
        ({"catalogs": {"data": "a.txt"}}, "catalogs: give either randoms"),
        ({"catalogs": {"data": "a", "randoms": "r{id}"}}, "give its randoms in for_data"),
        ({"catalogs": {"data": "a{region}", "randoms": "r", "regions": ["N"]}}, "r: with regions"),
        ({"catalogs": {"data": "a", "box": 100, "for_data": {"x": 1}}}, "catalogs.for_data.x: no"),
        ({"cosmology": {"omega_m": 0.3, "h": 0.7}}, "cosmology.h: no such key"),
        (
            {"catalogs": {"data": "a", "box": 99, "weight": "a b"}},
            "catalogs: weight 'a b': this is no",
        ),
        ({"theory": {"catalog": 8}}, "theory.catalog: it must be a text, not 8. Put it in quotes"),
        (
            {"catalogs": SURVEY["catalogs"] | {"data": "a", "for_data": {"z_range": [0, 1]}}},
            "for_data.z_range bears on the randoms too",
        ),
        ({"cosmology": {"omega_m": 30}}, "cosmology: omega_m is a density fraction"),
        (
            {"catalogs": SURVEY["catalogs"] | {"z_range": [[0.4, 0.6], [0.6, 0.8]]}},
            r"^config: catalogs.z_range: it takes one range, [^;]* makes a sample$",
        ),
        ({"spectra": {"a": {"r0": 20}}}, "^config: spectra.a.k: it is missing$"),
        ({"spectra": {3: FINE}}, "spectra.3: this key must be a text$"),
        ({"spectra": {"a": FINE | {"k": [0, 1e5]}}}, "spectra.a: k = 100000 with R0 = 25 needs"),
        ({"export": ["text", "csv"]}, "^config: export: item 2 must be 'text', .*, not 'csv'$"),
        (
            {"model": {"pk": "p", "k_range": {0: [1]}}},
            r"model.k_range.0: the list \[1\] is too short$",
        ),
        ({"catalogs": MINIMAL["catalogs"] | {"rsd": 0.5}}, "rsd needs catalogs.omega_m$"),
    ],
)
def test_config_errors_name_the_key(change, message):
    with pytest.raises(InputError, match=message):
        parse_config(MINIMAL | change)


@pytest.mark.parametrize(
    ("catalogs", "message"),
    [
        ({"data": "x.txt", "box": 100}, "catalogs.data: there is no file x.txt"),
        (
            {"mocks": "x.txt", "box": 100},
            "catalogs.mocks: there is no table x.txt; a pattern needs",
        ),
        ({"mocks": "mock_a.txt", "box": 100}, "a pattern of files needs {id}"),
        ({"mocks": "mock_{id}.txt", "randoms": "x.txt"}, "cannot read x.txt"),
        (
            {"mocks": "mock_{id}.txt", "mocks2": "x{id}", "randoms": "randoms.txt"},
            "catalogs.mocks needs catalogs.randoms2",
        ),
    ],
)
def test_missing_files_are_found_before_snakemake_starts(command, catalogs, message):
    survey(".", "a")
    Path("config.yaml").write_text(yaml.safe_dump(MINIMAL | {"catalogs": catalogs}))
    for verb in ("run", "plan"):
        status, messages = command(verb, "config.yaml")
        assert status == 2
        assert message in messages
    assert not Path("results").exists()


@pytest.mark.parametrize("value", [None, True, -1.5, "", [], [[1, 2], [3, 4]], [None], {1: [2]}])
def test_no_value_of_any_key_gives_the_words_of_pydantic_or_a_flag(value):
    whole = MINIMAL | {"model": {"pk": "p"}, "theory": {}}
    sections = {"catalogs": Catalogs, "model": Model, "theory": Theory}
    changes = [{key: value} for key in Config.model_fields]
    changes += [{x: whole[x] | {key: value}} for x in sections for key in sections[x].model_fields]
    request = type(parse_config(MINIMAL).spectra["fine"])
    changes += [{"spectra": {"fine": FINE | {key: value}}} for key in request.model_fields]
    messages = []
    for change in changes:
        try:
            parse_config(whole | change)
        except InputError as error:
            messages.append(str(error))
    assert len(messages) > 5
    raw = r"should|[Vv]alue error|Field|function-|\w\[|\.(str|int|float)\b|another kind| --\w"
    assert [x for x in messages if re.search(raw, x)] == []


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("set --omega-m (in a config or a call, `omega_m`)", "set catalogs.omega_m"),
        ("give --box auto", "give catalogs.box: auto"),
        ("give --select 'isfinite(w)'", "give catalogs.select: 'isfinite(w)'"),
        (
            "leave --hubble out, or use --theta-cut 0.05",
            "leave catalogs.hubble out, or use theta_cut: 0.05",
        ),
        (
            "cannot read a--box.txt (`x`): try --report",
            "cannot read a--box.txt (`x`): try --report",
        ),
    ],
)
def test_flags_become_keys(message, expected):
    assert with_config_keys(message) == expected


def test_the_plan_and_the_jobs_name_keys(command):
    survey(".", "ab")
    sky = "ra dec z\n10 20 0.5\n11 21 0.6\n"
    Path("mock_b.txt").write_text(sky)
    with pytest.raises(InputError, match=r"sky coordinates: set catalogs\.omega_m$"):
        work(SURVEY)
    (line,) = outcome.errors_of(plan_of(SURVEY).jobs.values())
    assert line.endswith("set catalogs.omega_m")

    Path("config.yaml").write_text(yaml.safe_dump(SURVEY | {"model": {"pk": "pk.txt"}}))
    assert "error: model.pk: cannot read pk.txt" in command("plan", "config.yaml")[1]
    Path("mock_a.txt").write_text(sky)
    Path("config.yaml").write_text(yaml.safe_dump(SURVEY))
    assert command("plan", "config.yaml")[1].endswith("set catalogs.omega_m\n")


def test_a_config_that_is_missing_or_repeats_a_key(command):
    assert command("run", "other.yaml", "--config", "ranks=1")[0] == 2
    Path("config.yaml").write_text(yaml.safe_dump(MINIMAL) + "spectra: {}\n")
    assert "spectra is given twice" in command("run", "config.yaml")[1]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_as_windows_saves_it(tmp_path, encoding):
    survey(tmp_path, "a")
    text = "# 25° × 25°\n" + yaml.safe_dump(SURVEY)
    (tmp_path / "$HOME.yaml").write_text(text, encoding=encoding, newline="\r\n")
    assert read_config(tmp_path / "$HOME.yaml") == parse_config(SURVEY)
    if encoding == "utf-16":
        assert "measure_batch" in spawn("run", "$HOME.yaml", "--dry-run", cwd=tmp_path).stdout


def test_the_shipped_configs():
    assert read_config(ROOT / "config" / "demo.yaml").ranks == 2
    paper = read_config(ROOT / "config" / "paper.yaml")
    assert [(x.r0, len(x.k)) for x in paper.spectra.values()] == [(100, 19), (50, 9)]
    assert paper.subsets == 50


def test_a_pattern_finds_mocks_in_order_and_leaves_out_other_catalogues(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("10", "9", "[a]", "9_ran", "real"):
        Path(f"m[{name}].txt").touch()
    own = {"randoms": "m[9_ran].txt"}
    catalogs = Catalogs(
        mocks="m[{id}].txt", randoms="m[{id}_ran].txt", data=f"{tmp_path}/m[real].txt", for_data=own
    )
    samples = find_members(catalogs)
    assert list(samples) == ["data", "9", "10", "[a]"]
    assert samples["10"] == {"": {"data": ["m[10].txt"], "randoms": ["m[10_ran].txt"]}}


@pytest.mark.parametrize("id_", ["7", "a b", "-x", ".", "@41", "é\udcff", "{x}'\"$`\\%"])
def test_escaped_ids_are_plain_and_come_back(id_):
    assert unescape(escape(id_)) == id_
    assert escape(id_).replace("@", "").isalnum()


@pytest.mark.parametrize(
    "content",
    [
        b"id,path\n007,a b.txt\n8,c.txt\n",
        b'007 "a b.txt"\n\n# a remark\n8\t c.txt',
        b"# columns are id and path\n007\ta b.txt\n8\tc.txt\n",
        b"\xef\xbb\xbfMy mocks;\r\nPath;ID;\r\na b.txt;007;\r\n;;\r\nc.txt;8;\r\n",
        '# id\tpath\n007\t"a b.txt"\n8\tc.txt\n'.encode("utf-16"),
    ],
)
def test_tables_as_people_save_them(tmp_path, content):
    (tmp_path / "t").write_bytes(content)
    assert read_suite(tmp_path / "t") == {"007": {"path": "a b.txt"}, "8": {"path": "c.txt"}}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"id,path\n1,a\n1,b\n", "line 3: the id 1 is given twice"),
        (b"id,path,randoms\n1,a\n", "line 2: column randoms is empty"),
        (b"id path\n1 a b\n", "line 2: expected 2 columns, not 3"),
        (b"id,path\n1,\xe9.txt\n", "line 2: column path is not UTF-8"),
        (b"1 a.txt\n# id path\n2 b.txt\n", "line 1: this seems to be a row"),
        (b"id,path\n", "lists no mocks"),
    ],
)
def test_bad_tables(tmp_path, content, message):
    (tmp_path / "t").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_suite(tmp_path / "t")
