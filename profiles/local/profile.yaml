# One machine. A batch or a count takes ranks × threads of these cores, and any other job one.
cores: all

# To keep the jobs that run at once within some memory, as `pairspec plan` estimates it:
# resources: {mem_mb: 16000}

# With an MPI library of your own, name its launcher. "-n RANKS" is added to it.
# default-resources:
#   launcher: "'mpirun'"
