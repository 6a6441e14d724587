"""A request past a stated limit is refused before it takes any memory to speak of."""

import json
import os
import subprocess
import sys

import h5py
import numpy as np
import pytest
from samples import uniform

BOX = "box.npy --box 2000 -o out.txt"
REQUESTS = {
    f"power {BOX} --r0 10 --k 0:1:1e-12": "more than the limit of 10000",
    f"xi {BOX} --r log:1:10:999999999999": "more than the limit of 10000",
    f"power {BOX} --r0 10 --k 0,1 --ells 0,1000000000": "from 0 to 8",
    f"power {BOX} --r0 10 --k 0,1 --mu-orders 800000000": "mu_orders must be one of",
    f"power {BOX} --r0 1000 --k 0,1e6": "over the limit of 100,000",
    f"power {BOX} --r0 1000 --k 0,10 --mu-orders 64": "over the limit of 1,600,000",
    f"power {BOX} --r0 1000 --k 0:10:0.001": "over the limit of 50,000,000",
    f"bispectrum {BOX} --r0 500 --k 0,100": "over the limit of 256",
    f"bispectrum {BOX} --r0 10 --k 0:1:1e-4": "more than the limit of 200",
    "mock lognormal --box 2000 --density 1e-6 --cell 0.01 -o out.txt": "use a larger cell",
    "mock clusters --box 1e6 --density 1 -o out.txt": "the limit is 1e+09",
    "power liar.npy --box 100 --r0 10 --k 0,1 -o out.txt": "liar.npy: the file is cut short",
    "xi huge.h5 --box 100 --r 1,5 -o out.txt": "more than the limit of 2,147,483,647",
    "xi huge.h5 --box 100 --r 1,5 --select x>0 -o out.txt": "not all of them were ever written",
    "xi box.npy large.h5 --box 2000 --r 1,5 -o out.txt": "large.h5: 100,000,500 points need 3.2 GB",
    "xi late.txt --box 100 --r 1,5 -o out.txt": "late.txt, line 301: it is longer than the limit",
    f"xi {BOX} --r large.h5": "more rows than the limit of 10,001",
}
PROGRAM = """
import contextlib, io, json, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9))
from pairspec.cli import main
for line in json.loads(sys.argv[1]):
    with contextlib.redirect_stderr(io.StringIO()) as messages:
        try:
            main(line.split())
        except SystemExit as end:
            print(json.dumps([end.code, messages.getvalue()]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_refusals_under_a_cap_of_one_gigabyte(tmp_path):
    np.save(tmp_path / "box.npy", uniform(500, 2000, 1))
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12, 3)}
    with (tmp_path / "liar.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
    for name, rows in {"huge.h5": 10**12, "large.h5": 10**8}.items():
        with h5py.File(tmp_path / name, "w") as file:
            for axis in "xyz":
                file.create_dataset(axis, (rows,), "f4", chunks=(2**16,))
    with (tmp_path / "late.txt").open("w") as file:
        file.write("1 2 3\n" * 300)
        file.truncate(10**9)  # a line of zero bytes, which takes no room on the disk
    line = [sys.executable, "-c", PROGRAM, json.dumps(list(REQUESTS))]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    answers = subprocess.check_output(line, cwd=tmp_path, env=environment, text=True, timeout=600)
    for answer, message in zip(answers.splitlines(), REQUESTS.values(), strict=True):
        status, messages = json.loads(answer)
        assert (status, message in messages) == (2, True), messages
    assert not (tmp_path / "out.txt").exists()
