#!/bin/bash
# Runs the whole suite in one allocation. Submit it in the folder of config.yaml, from a shell in
# which `pairspec` works. If the time runs out, submit it again: it continues where it stopped.
# If you submit it several times at once, the copies run one after the other.
#SBATCH --job-name=pairspec
#SBATCH --dependency=singleton
#SBATCH --nodes=2
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=02:00:00
#SBATCH --output=pairspec-%j.log

# Remove one # from the lines that your site needs.
##SBATCH --account=my_project
##SBATCH --partition=compute

# For a Cray system such as Perlmutter. These settings are untested; see profile.yaml too.
##SBATCH --qos=regular
##SBATCH --constraint=cpu

cores=$((SLURM_JOB_NUM_NODES * SLURM_CPUS_ON_NODE))
# cores=$((cores / 2)) # where Slurm counts two hardware threads for each core, as on Perlmutter

exec pairspec run config.yaml --profile profile --cores "$cores" "$@"
