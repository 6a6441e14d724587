# What `pairspec demo` runs. `pairspec init` writes a config to start your own from.
output: demo/results

catalogs:
  mocks: demo/mocks/mock_{id}.fits
  randoms: [demo/randoms.fits]

cosmology: {omega_m: 0.29} # needed because these catalogues hold RA, Dec and z

spectra:
  fine: {r0: 100, k: "0.05:1:0.05", ells: [0, 2, 4]}

mesh: true # DR comes from a mesh, and is not counted
subsets: 10 # RR is counted within this many subsets of the randoms
ranks: 2 # MPI ranks in each count
