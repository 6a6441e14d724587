"""An option that takes one value keeps the last of several, and a warning names that value."""

from pathlib import Path

import click
import h5py
import numpy as np
import pytest
from samples import uniform

from pairspec import PairspecWarning, load
from pairspec.cli import cli, models
from pairspec.cli.repeats import check_flags, check_snakemake_flags

pytestmark = pytest.mark.filterwarnings("error::pairspec.PairspecWarning")


def commands(group, words=()):
    for name in group.list_commands(None):
        command = group.get_command(None, name)
        if isinstance(command, click.Group):
            yield from commands(command, (*words, name))
        else:
            yield (*words, name), command


@pytest.mark.parametrize(("words", "command"), list(commands(cli)), ids=lambda x: str(x)[:30])
def test_every_flag_of_every_command(words, command):
    top = cli.get_command(None, words[0])
    for flag in (x for x in command.params if isinstance(x, click.Option)):
        size = 0 if flag.is_flag else flag.nargs
        first, last = [flag.opts[0], *["1"] * size], [flag.opts[-1], *["2"] * size]
        check_flags(top, [*words[1:], *first])
        if flag.multiple or flag.is_flag:
            check_flags(top, [*words[1:], *first, *last])
        else:
            with pytest.warns(PairspecWarning, match=f"is given 2 times, .*used:{' 2' * size}$"):
                check_flags(top, [*words[1:], *first, *last])


def test_the_last_value_is_used(command):
    np.save("box.npy", uniform(300, 60, 1))
    line = "xi box.npy --box 60 --r 1:5:2 --ells 2 --ells=0 -q -o x.h5"
    warning = "warning: --ells is given 2 times, and only the last value is used: 0\n"
    assert command(*line.split()) == (0, warning)
    assert load("x.h5").ells == (0,)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--cores 4 -n -c1", "--cores is given 2 times, .*: 1$"),
        ("--retries=1 --retri 2", "--retries is given 2 times, .*: 2$"),
        ("--config ranks=2 --config seed=1 threads=2", "--config is .*: seed=1 threads=2$"),
        ("--configfile other.yaml", "--configfile is .*: config.yaml$"),
    ],
)
def test_flags_that_go_to_snakemake(line, message):
    check_snakemake_flags(["--cores", "2", "-n", "-n", "--forcerun", "a", "b"], Path("config.yaml"))
    with pytest.warns(PairspecWarning, match=message):
        check_snakemake_flags(line.split(), Path("config.yaml"))


def test_a_name_or_a_range_within_a_flag():
    with pytest.warns(PairspecWarning, match=r"bias in --fix is given 2 times, .*: 3\.0$"):
        assert models._values("bias=1,beta=2,bias=3", "--fix") == {"bias": 3, "beta": 2}
    with pytest.warns(PairspecWarning, match="--k-range is given 2 times, .*: 0,2$"):
        assert models._ranges(["0,1", "0,2"], "k", []) == (0, 2)
    with pytest.warns(PairspecWarning, match="--k-range for ℓ = 2 is given 2 times, .*: 0,3$"):
        assert models._ranges(["2:0,1", "0:0,2", "2:0,3"], "k", []) == {0: (0, 2), 2: (0, 3)}


def test_particle_types_without_masses_are_not_joined(command):
    with h5py.File("snap.hdf5", "w") as file:
        file.create_group("Header").attrs.update(BoxSize=60.0)
        for kind in (0, 1):
            file[f"PartType{kind}/Coordinates"] = uniform(50, 60, kind)[:, :3]
    line = "xi snap.hdf5 --table PartType0,PartType1 --box 60 --r 1:5:2 -o x.txt"
    status, messages = command(*line.split())
    assert status == 2
    assert "has no column 'Masses'" in messages
