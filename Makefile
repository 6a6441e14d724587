# Every target makes .venv and builds the package first, if that is needed.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
# Prints the requirements of the extra that its argument names.
EXTRA := $(BIN)/python -c 'import sys, tomllib; \
	project = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
	print(*project["optional-dependencies"][sys.argv[1]], sep="\n")'
# The Python sources are used in place; these are compiled or copied at install time.
BUILT := pyproject.toml CMakeLists.txt Snakefile \
	$(wildcard cpp/*.?pp config/* envs/* profiles/*/* workflow/*/*)
CPP := $(wildcard cpp/*.?pp cpp/tests/*.?pp)
SPHINX := $(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --doctree-dir build/doctrees
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist worksteal
# -S skips the hook of the editable install, which would come before PYTHONPATH.
EMULATED = PYTHONPATH=build/emulated:$$(echo .venv/lib/python*/site-packages) $(BIN)/python -S

.PHONY: demo test install lint format schema docs docs-links benchmark
.PHONY: test-slow test-core test-sanitized test-emulated test-arm test-installs test-slurm

demo: install
	@$(BIN)/pairspec demo

test: install
	$(PYTEST) -m "not slow"

# The larger statistical tests and direct sums, and the longer runs of Snakemake.
test-slow: install
	$(PYTEST) -m slow

install: .venv/installed

lint: install .venv/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(CPP)
	$(BIN)/snakefmt --check Snakefile workflow
	$(BIN)/snakemake --lint

format: install .venv/with-lint
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(CPP)
	$(BIN)/snakefmt Snakefile workflow

# Writes the JSON schema of a config, and the manual's tables of flags, keys and refusals. Run it
# after you change any of these.
schema: install
	$(BIN)/python -m pairspec.workflow.schema > config/schema.json
	$(BIN)/python docs/reference.py

# The manual as a site. A broken link or anchor, in a page or in the README, fails the build.
docs: install .venv/with-docs
	rm -rf build/docs
	$(SPHINX) docs build/docs
	@echo build/docs/index.html

# The links to other sites. They need the network, so CI does not check them.
docs-links: install .venv/with-docs
	$(SPHINX) --builder linkcheck docs build/docs-links

# The C++ core alone, with warnings as errors.
test-core: install .venv/with-lint
	$(BIN)/cmake -S . -B build/core -DCMAKE_BUILD_TYPE=Release -DPAIRSPEC_WERROR=ON
	$(BIN)/cmake --build build/core --parallel 2
	build/core/core_test

# The same under AddressSanitizer and UBSan. More than -O1 -g1 would only slow the build.
test-sanitized: install .venv/with-lint
	$(BIN)/cmake -S . -B build/sanitized -DCMAKE_BUILD_TYPE=RelWithDebInfo \
		-DCMAKE_CXX_FLAGS_RELWITHDEBINFO="-O1 -g1" \
		-DCMAKE_CXX_FLAGS="-fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all"
	$(BIN)/cmake --build build/sanitized --parallel 2
	build/sanitized/core_test

# The AVX-512 kernel's source on any x86 processor. It needs SIMDe (Debian: libsimde-dev).
test-emulated: install
	rm -rf build/emulated
	$(BIN)/python -m pip install --quiet --no-deps --target build/emulated . \
		-C cmake.define.PAIRSPEC_EMULATE_AVX512=ON -C cmake.define.PAIRSPEC_WERROR=ON
	$(EMULATED) -c 'import pairspec; assert "avx512" in pairspec.instruction_sets()'
	OPENBLAS_NUM_THREADS=1 $(EMULATED) -m pytest -k avx512

# The core's test for 64-bit ARM, under emulation (Debian: g++-aarch64-linux-gnu and qemu-user).
test-arm: install .venv/with-lint
	$(BIN)/cmake -S . -B build/arm -DCMAKE_BUILD_TYPE=Release -DPAIRSPEC_WERROR=ON \
		-DCMAKE_SYSTEM_NAME=Linux -DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++
	$(BIN)/cmake --build build/arm --parallel 2
	qemu-aarch64 -L /usr/aarch64-linux-gnu build/arm/core_test

test-installs: install $(BIN)/uv
	.ci/installs

# It needs root, to start a Slurm of its own.
test-slurm: install
	OPENBLAS_NUM_THREADS=1 .ci/slurm $(BIN)/python -m pytest tests/test_slurm.py

# About seven hours in all. For some of them: make benchmark BENCHMARKS="kernel scaling"
BENCHMARKS = kernel survey mesh_noise grading scaling tenfold parallel preparing fft_cost every_k standard \
	standard_speed cluster suite latency reading covariance bispectrum mesh_bispectrum fibres accuracy every_k_accuracy fft \
	standard_accuracy validation jackknife calibration window_covariance bispectrum_covariance likelihood reconstruction bao_mocks simulations
benchmark: install .venv/with-benchmark
	for name in $(BENCHMARKS); do $(BIN)/python benchmarks/$$name.py || exit; done

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "pairspec needs Python 3.11+; try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: $(BUILT) | $(BIN)/python
	@echo "Installing pairspec and its dependencies in .venv; the first time takes a few minutes."
	$(INSTALL) --editable '.[mpi,test]'
	@touch $@

# This installs only what an extra requires, since asking pip for '.[extra]' would compile again.
.venv/with-%: pyproject.toml | .venv/installed
	@$(EXTRA) $* > $@.txt
	$(INSTALL) --requirement $@.txt
	@touch $@

$(BIN)/uv: | $(BIN)/python
	$(INSTALL) uv
