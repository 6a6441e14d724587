"""The paper's analysis on 200 BOSS patch mocks, with 50× randoms and DR from a mesh.

It times the suite as far as its sample covariances and report, and says how much of all the CPU
time went to Snakemake and to starting processes. Then it adds the theory and the fits, and times
dry runs and a rerun after one mock has changed.
"""

import argparse
import os
import tempfile
from pathlib import Path
from typing import Any

import harness
import yaml

from pairspec import Fit, TheoryCovariance, load
from pairspec.covariance.gaussian import describe
from pairspec.mocks import BOSS_PATCH
from pairspec.workflow.config import read_yaml
from pairspec.workflow.demos import make_paper
from pairspec.workflow.jobs import read_json

MANY = 10_000  # mocks in the large dry run


def pairspec(command: str, config: dict[str, Any], *options: str) -> harness.Usage:
    Path("config.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    return harness.command(" ".join([command, "config.yaml", *options]), Path.cwd())


def measure(mocks: int, settings: dict[str, int]) -> None:
    whole = read_yaml(make_paper(mocks, BOSS_PATCH)) | settings
    whole["output"] = tempfile.mkdtemp(prefix="results_", dir=".")
    config = {
        key: value for key, value in whole.items() if key not in ("theory", "model", "export")
    }

    elapsed, cpu, _ = pairspec("run", config, "--cores", "2")
    receipts = map(read_json, Path(config["output"]).glob("receipts/**/*.json"))
    work = sum(x["cpu"] - x["start"] for x in receipts if "cpu" in x)
    print(f"\n{mocks} mocks: {elapsed / 60:.1f} min, {cpu / 60:.1f} core-minutes,", end=" ")
    print(f"{1 - work / cpu:.0%} of them for Snakemake and for starting processes")
    print(f"adding the theory and the fits: {pairspec('run', whole, '--cores', '2')[0]:.0f} s")
    for name in whole["spectra"]:
        theory = load(f"{whole['output']}/covariance/{name}/theory.h5", TheoryCovariance)
        print(f"  {name}: {describe(theory.alpha, theory.comparison)}")
        print(f"  {name}: {load(Path(whole['output'], 'model', name, 'fit.h5'), Fit)}")

    print(f"dry run, with nothing to do: {pairspec('run', whole, '--dry-run')[0]:.1f} s")
    with Path(f"mocks/mock_{mocks - 1}.rdzw").open("a") as last:
        last.write("# changed\n")
    print(f"one mock changed: {pairspec('run', whole, '--cores', '2')[0]:.0f} s")

    with tempfile.TemporaryDirectory(dir=".") as many:
        for id_ in range(MANY):
            Path(many, f"{id_}.rdzw").symlink_to(Path(f"mocks/mock_{id_ % mocks}.rdzw").absolute())
        config |= {"output": f"{many}/results"}
        config["catalogs"] = config["catalogs"] | {"mocks": f"{many}/{{id}}.rdzw"}
        print(f"dry run of {MANY:,} mocks: {pairspec('run', config, '--dry-run')[0]:.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=harness.FOLDER / "suite")
    parser.add_argument("--mocks", type=int, default=200)
    parser.add_argument("--counted", dest="mesh", action="store_false", help="as in the paper")
    for name in ("chunks", "ranks", "threads"):
        parser.add_argument(f"--{name}", type=int, default=1)
    options = vars(parser.parse_args())
    (folder := options.pop("folder")).mkdir(parents=True, exist_ok=True)
    os.chdir(folder)
    measure(options.pop("mocks"), options)


if __name__ == "__main__":
    main()
