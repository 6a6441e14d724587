# For conda users: `conda env create -f envs/pairspec.yaml`, activate it, then `pip install .`
# With --use-conda, the rules get this environment with pairspec added to it.
name: pairspec
channels: [conda-forge]
dependencies:
  - python >=3.11
  - cxx-compiler
  - mpi4py >=4.1
  - mpich
  - pip
