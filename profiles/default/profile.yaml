# Snakemake applies this profile to every run, and its keys replace those of --profile. So it holds
# only settings that are right for both a laptop and a cluster.
scheduler: greedy
keep-going: true # if one mock fails, the others continue
rerun-incomplete: true
nolock: true # the workflow has its own lock, which is released even if a run is killed
