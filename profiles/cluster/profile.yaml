# Any scheduler with a command that submits a script and prints the job's id. This one is for PBS
# Pro; change the lines marked "site". Start the run on a login node, under tmux or nohup.
executor: cluster-generic
jobs: 200 # in the queue at once
local-cores: 4 # for the short jobs that stay on the login node
retries: 2 # each with twice the time and memory
latency-wait: 60 # seconds for a file to appear on the shared file system

# site. runtime is in minutes. All the ranks of a job go on one node.
cluster-generic-submit-cmd: >-
  qsub -V -N pairspec -j oe -o .snakemake/ -l walltime=$(({resources.runtime} * 60))
  -l select=1:ncpus={threads}:mpiprocs={resources.tasks}:mem={resources.mem_mb}mb
cluster-generic-cancel-cmd: qdel # site

# site. Without a command that prints running, success or failed for a job's id, Snakemake does not
# learn of a job that the scheduler has killed, and waits for it.
# cluster-generic-status-cmd: ./status.sh

default-resources:
  launcher: "'mpiexec'" # site. For jobs with several ranks; "-n RANKS" is added to it
