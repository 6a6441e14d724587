# A whole suite within one Slurm allocation; suite.sbatch starts it. Snakemake stays on the first
# node and submits nothing. Each job is a step, which srun puts wherever cores and memory are free.
retries: 2 # each with twice the memory
latency-wait: 60 # seconds for a file to appear on the shared file system

default-resources:
  # "-n RANKS" is added to it. `srun --mpi=list` shows the choices: pmi2 suits MPICH and Intel MPI,
  # and pmix Open MPI. With `ranks: 1` any of them will do.
  launcher: >-
    'srun --mpi=pmi2 --kill-on-bad-exit=1 --exact --nodes=1-{ranks}
    --cpus-per-task={threads} --mem-per-cpu={mem_mb_per_cpu}'

  # A whole-node Cray site such as Perlmutter, whose srun knows its MPI. These settings are untested.
  # launcher: >-
  #   'srun --kill-on-bad-exit=1 --exact --nodes=1-{ranks} --cpu-bind=cores
  #   --cpus-per-task=$((2 * {threads})) --mem-per-cpu=$(({mem_mb_per_cpu} / 2))'
