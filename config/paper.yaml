# The analysis of Philcox & Eisenstein (2020, §6): 200 QPM mocks of BOSS CMASS North, with 50 times
# as many randoms. Those are not distributed with pairspec, so point the two paths at your copies.
# Or let `pairspec demo --paper 200` fill ./mocks with halo mocks (6 GB), and run this.
# It needs the extra `camb`. docs/paper.md sets its results beside the paper's.
output: results

catalogs:
  mocks: mocks/mock_{id}.rdzw
  randoms: [mocks/randoms.rdzw]
  preset: qpm

cosmology: {omega_m: 0.29}

spectra: # both from one count, to 100 Mpc/h
  fine: {r0: 100, k: "0.05:1:0.05", ells: [0, 2, 4], phi: quadratic} # 19 bins
  coarse: {r0: 50, k: "0.1:1:0.1", ells: [0, 2, 4], phi: quadratic} # 9 bins

subsets: 50
mesh: true # DR comes from a mesh; without this line it is counted, as in the paper

theory: {noise: 0.02} # §6.3.2, with α fitted to the mocks; `calibrate: true` goes beyond the paper

model: # §6.2.4, fitted to the first mock
  camb: {redshift: 0.57, omega_m: 0.29, omega_b: 0.048, h: 0.7, n_s: 0.97, sigma8: 0.8, nonlinear: true}
  bias: 1.74
  beta: 0.64
  sigma_fog: 3.35
  covariance: sample

export: text
