# A pairspec workflow. Check it with `pairspec plan config.yaml`, and start it with
# `pairspec run config.yaml --profile profile`. Paths are relative to where you start it.
output: results

catalogs:
  mocks: mocks/mock_{id}.fits # every file that matches; or a table with the columns id and path
  # ids: 100 # in place of every file that matches: the mocks 0 to 99, or a list of ids in quotes
  randoms: [randoms.fits] # shared by all mocks; with {id} in the path, each has its own
  # box: 1000 # in place of randoms and theta_cut: the side of periodic boxes, in Mpc/h, or auto
  # data: galaxies.fits # an observed catalogue, measured beside the mocks
  # for_data: {randoms: [data_randoms.fits]} # whatever it does not share with them
  # regions: [NGC, SGC] # counted apart and then combined; every path then holds {region}
  # mocks2: mocks/elg_{id}.fits # a second tracer; likewise data2
  # randoms2: [elg_randoms.fits]
  # How the files are read; try it first with `pairspec inspect`, whose options are all keys here.
  # preset: boss # or eboss, desi, qpm, patchy
  # z_range: [0.43, 0.7]
  # weight: WEIGHT * WEIGHT_FKP # likewise random_weight, and weight2 for a second tracer
  # select: MASS > 1e13
  # table: PartType1 # the type of particle in a snapshot
  # subsample: 0.01 # keeps this fraction of the rows
  # bitweights: BITWEIGHTS # PIP weights against fibre collisions; or see theta_cut below
  # parent: mocks/targets_{id}.fits # all targets, for angular upweights; or angular_weights: FILE
  # shifted: mocks/shifted_{id}.fits # displaced randoms, if another code has reconstructed

# For catalogues in RA, Dec and z. It also takes omega_k and w.
# cosmology: {omega_m: 0.31}

# reconstruction: {bias: 2.0, growth_rate: 0.8} # before each catalogue is measured
# bao: {pk: linear.txt} # fits the BAO scale to each spectrum and correlation, and to the mocks
# samples: # each has its own folder, and keys that take the place of those at the top level
#   low: {catalogs: {z_range: [0.4, 0.6]}}
#   low_rec: {catalogs: {z_range: [0.4, 0.6]}, reconstruction: {bias: 2.0, growth_rate: 0.76}}

# The requests. Keep the bins in quotes. Each also takes phi (spline, quadratic or none), region,
# tracers ([1, 1], [1, 2] or [2, 2]), and its own los, mesh, graded and theta_cut, whose defaults
# stand below. Requests that agree in those four share one count.
spectra:
  # A survey's standard request. theta_cut leaves out the pairs that are closer on the sky than this
  # many degrees, against fibre collisions. The covariance of its 177 bins needs 180 mocks or more.
  standard: {k: "0.005:0.3:0.005", ells: [0, 2, 4], theta_cut: 0.05}
  # The paper's estimator leaves out the pairs beyond r0. `mesh` makes it many times cheaper.
  # paper: {r0: 100, k: "0.05:1:0.05", ells: [0, 2, 4], mesh: true}
# correlations: # with far_pairs and the same cut, ξ comes from the counts of `standard`
#   xi: {r: "20:200:10", ells: [0, 2], far_pairs: true, theta_cut: 0.05}
# bispectra:
#   large: {k: "0.01:0.2:0.01", multipoles: "000,202", diagonal: true}
#   b: {r0: 30, k: "0.2:1:0.2", ells: [0, 1, 2]} # each R0 is a count, far dearer than one of pairs
# wp: # likewise xi_rppi; and xi_smu, xi_wedges and power_wedges, which take s or k
#   projected: {rp: "log:0.5:30:10", pi_max: 40}
# joint: # covariances of several of the above together
#   both: [standard, xi]

# Every request gets the mocks' sample covariance. P and ξ can also have the Gaussian theory, plus a
# connected part that is fitted to 20 to 40 mocks. The linear power adds a survey's longest waves.
# theory: {calibrate: true, pk: linear_power.txt}
# jackknife: 64 # regions; without mocks, the theory is fitted to this. With r0 it takes no mesh.
# matrices: {standard: {file: covariance.txt, mocks: 1000}} # your own, for the fits and exports

# Forecasts, and a fit of bias, beta and sigma_fog to the data or else the first mock.
# model: {pk: matter_power.txt, k_range: [0.02, 0.2]} # with r_range, ξ is fitted too
# export: lsstypes # or text, sacc, pycorr, or a list: files for other codes

# The defaults of all requests.
# theta_cut: 0.05
# mesh: true # DR comes from a mesh, and is not counted; without r0 that is the default
# los: firstpoint # the line of sight; by default firstpoint without r0, else midpoint; z in a box
# mesh_cell: 10 # in Mpc/h; by default it suits the footprint

# subsets: 50 # RR is counted within subsets of the randoms; by default of the data's size
# seed: 0 # of those subsets
# graded: true # in place of the mesh: DR is counted, with fewer subsets at large r

# These change the time that a count takes, and not its result.
batch_minutes: 15 # a cluster job takes as many mocks as fill this time
chunks: 1 # for mocks too large for one job: spatial chunks, each a job of its own
ranks: 1 # MPI ranks in each job; with 1, no MPI is needed
threads: 1 # threads in each rank
