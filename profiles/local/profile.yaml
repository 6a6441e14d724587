# For one machine. A batch or a count uses ranks × threads of these cores. Most other jobs use one.
cores: all

# To limit the total memory of the jobs that run at one time, as `pairspec plan` estimates it:
# resources: {mem_mb: 16000}

# With an MPI library of your own, name its launcher. pairspec adds "-n RANKS" to it.
# default-resources:
#   launcher: "'mpirun'"
