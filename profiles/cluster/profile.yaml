# For any scheduler with a command that submits a script and prints the job's id. The commands here
# are for PBS Pro: change those marked "site". Start the run on a login node, under tmux or nohup.
executor: cluster-generic
jobs: 200 # the most jobs in the queue at one time
local-cores: 4 # for the short jobs that stay on the login node
retries: 2 # each new attempt gets twice the time and memory
latency-wait: 60 # seconds to wait for a file to appear on the shared file system

# site: the submit command. runtime is in minutes. All the ranks of a job go on one node.
cluster-generic-submit-cmd: >-
  qsub -V -N pairspec -j oe -o .snakemake/ -l walltime=$(({resources.runtime} * 60))
  -l select=1:ncpus={threads}:mpiprocs={resources.tasks}:mem={resources.mem_mb}mb
cluster-generic-cancel-cmd: qdel # site

# site: a command that takes a job's id, and prints running, success or failed. Without one,
# Snakemake does not learn that the scheduler has killed a job, and keeps waiting for it.
# cluster-generic-status-cmd: ./status.sh

default-resources:
  launcher: "'mpiexec'" # site: starts a job with several ranks; pairspec adds "-n RANKS"
