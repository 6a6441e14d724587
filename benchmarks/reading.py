"""The time and peak memory of reading BOSS's 32 million randoms, and a tenth of them.

Each read has a process of its own, with the file in the page cache, and ends with Cartesian
positions and weights in memory. The files hold RA, Dec, z and a weight. Last comes a snapshot of
1e8 particles, of which 1% are kept.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pyarrow as pa
from astropy.io import fits
from pyarrow import csv

ROWS = 32_000_000
READ = """
import json, sys, time
start = time.perf_counter()
import pairspec
size = len(pairspec.read_catalog(sys.argv[1], omega_m=0.29, **json.loads(sys.argv[2])))
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(size, time.perf_counter() - start, int(peak.split()[1]) * 1024)
"""


def write(folder: Path, rows: int) -> dict[str, Path]:
    rng = np.random.default_rng(0)
    spans = {"ra": (110, 260), "dec": (-3, 60), "z": (0.43, 0.7), "weight": (0.2, 0.7)}
    columns = {name: rng.uniform(*span, rows) for name, span in spans.items()}
    paths = {name: folder / name for name in ("FITS", "text, 17 digits", "text, padded")}
    fits.BinTableHDU(np.rec.fromarrays(columns.values(), names=list(columns))).writeto(
        paths["FITS"]
    )
    options = csv.WriteOptions(delimiter=" ", quoting_style="none")
    csv.write_csv(pa.table(columns), paths["text, 17 digits"], options)
    with paths["text, padded"].open("w") as file:  # as Fortran writes it; formatting is slow
        block = np.column_stack([column[: rows // 100] for column in columns.values()])
        text = "".join("{:12.6f}{:12.6f}{:12.6f}{:12.6f}\n".format(*row) for row in block)
        file.writelines(["ra dec z weight\n", *[text] * 100])
    return paths


def write_snapshot(folder: Path, particles: int = 10**8, files: int = 4) -> Path:
    rng = np.random.default_rng(0)
    header = {"NumPart_Total": [0, particles, 0, 0, 0, 0], "NumFilesPerSnapshot": files}
    header |= {"BoxSize": 1e6, "Redshift": 0.5, "UnitLength_in_cm": 3.085678e21}
    for i in range(files):
        with h5py.File(folder / f"snap.{i}.hdf5", "w") as file:
            file.create_group("Header").attrs.update(header)
            for name, scale in {"Coordinates": 1e6, "Velocities": 500}.items():
                file[f"PartType1/{name}"] = rng.random((particles // files, 3), "f4") * scale
    return folder / "snap.0.hdf5"


def report(name: str, path: Path, size_on_disk: int, **options: float) -> None:
    line = [sys.executable, "-c", READ, str(path), json.dumps(options)]
    size, seconds, peak = map(float, subprocess.check_output(line, text=True).split())
    cells = f"{size_on_disk / 1e9:.2f} GB | {seconds:.1f} | {peak / 1e9:.2f} GB"
    print(f"| {name} | {size:,.0f} | {cells} |", flush=True)


if __name__ == "__main__":
    print("| format | rows kept | file | seconds | peak memory |\n|---|---|---|---|---|")
    for rows in (ROWS // 10, ROWS):
        with tempfile.TemporaryDirectory() as folder:
            for name, path in write(Path(folder), rows).items():
                report(name, path, path.stat().st_size)
    with tempfile.TemporaryDirectory() as folder:
        path = write_snapshot(Path(folder))
        total = sum(part.stat().st_size for part in Path(folder).iterdir())
        report("snapshot, in redshift space", path, total, subsample=0.01, rsd=0.5)
