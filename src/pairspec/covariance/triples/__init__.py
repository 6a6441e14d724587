"""The covariance of a bispectrum from a mesh, alone or with a spectrum without R0.

Let N(k, μ) be the power with its shot noise, and K the kernel of a bin of B, summed over the six
orders of a triangle's sides. In a volume V the Gaussian covariance is

    Cov(a, b) = ∫ K_a K_b N(k1) N(k2) N(k3) / V,

where the integral takes each triangle once. B also rises and falls with the power of the modes on
each of its sides. This *response* adds to the covariance of B, and ties B to P.

`kernels` integrates over the triangles, and `footprint` gives the volumes and the mixing of bins.
`terms` makes the matrices from both. `amplitudes` fits them to mocks, and `theory` joins them to
the covariance of P.
"""
