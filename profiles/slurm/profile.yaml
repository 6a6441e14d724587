# For Slurm, through Snakemake's own plugin. Start the run on a login node, under tmux or nohup.
# Each job asks for the time and memory that `pairspec plan` estimates, with a margin.
# Where a queue gives only whole nodes, use `pairspec init --profile allocation` instead.
executor: slurm
jobs: 200 # the most jobs in the queue at one time
local-cores: 4 # for the short jobs that stay on the login node
retries: 2 # each new attempt gets twice the time and memory
latency-wait: 60 # seconds to wait for a file to appear on the shared file system
slurm-pass-command-as-script: true # so that a second shell cannot misread the folder's name

default-resources:
  # slurm_account: "'my_project'"
  # slurm_partition: "'compute'"
  # qos: "'regular'"
  # constraint: "'cpu'"
  # The launcher of jobs with several ranks; pairspec adds "-n RANKS". `srun --mpi=list` shows the
  # choices: use pmi2 for MPICH and Intel MPI, pmix for Open MPI, and cray_shasta for Cray's MPICH.
  launcher: "'srun --mpi=pmi2 --kill-on-bad-exit=1 --cpus-per-task={threads}'"

# On a cluster without accounting, where sacct fails, Snakemake waits for ever unless it has:
# slurm-status-command: squeue

# To replace an estimate (runtime is in minutes, and mem_mb is in megabytes on each node):
# set-resources:
#   measure_batch: {runtime: 120, mem_mb: 8000}
