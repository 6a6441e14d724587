# What `pairspec demo` runs. `pairspec init` writes a config to start your own from.
output: demo/results

catalogs:
  mocks: demo/catalogs/mock_{id}.h5
  randoms: [demo/catalogs/randoms.h5]

cosmology: {omega_m: 0.29} # needed because these catalogues hold RA, Dec and z

spectra:
  fine: {r0: 50, k: "0.1:0.6:0.1", ells: [0, 2]}

mesh: true # DR comes from a mesh, and is not counted
ranks: 2 # MPI ranks: they share the count of RR, and then the mocks
