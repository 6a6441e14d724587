# Runs a whole suite in one Slurm allocation. Submit suite.sbatch to start it. Snakemake stays on
# the first node and submits nothing. srun starts each job wherever cores and memory are free.
retries: 2 # each new attempt gets twice the memory
latency-wait: 60 # seconds to wait for a file to appear on the shared file system

default-resources:
  # The command that starts each job; pairspec adds "-n RANKS". `srun --mpi=list` shows the choices
  # for --mpi: use pmi2 for MPICH and Intel MPI, and pmix for Open MPI. With `ranks: 1` any works.
  launcher: >-
    'srun --mpi=pmi2 --kill-on-bad-exit=1 --exact --nodes=1-{ranks}
    --cpus-per-task={threads} --mem-per-cpu={mem_mb_per_cpu}'

  # For a Cray system such as Perlmutter, where srun needs no --mpi. These settings are untested.
  # launcher: >-
  #   'srun --kill-on-bad-exit=1 --exact --nodes=1-{ranks} --cpu-bind=cores
  #   --cpus-per-task=$((2 * {threads})) --mem-per-cpu=$(({mem_mb_per_cpu} / 2))'
