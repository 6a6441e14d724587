# Snakemake applies this to every run, and its keys replace those of --profile. So it holds only
# what suits a laptop and a cluster alike.
scheduler: greedy
keep-going: true # a bad mock fails alone
rerun-incomplete: true
nolock: true # the workflow takes a lock of its own, which a killed run cannot leave behind
