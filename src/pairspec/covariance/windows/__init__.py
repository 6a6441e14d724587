"""The Gaussian covariance from the correlation functions of a survey's windows, without sampling.

Every estimator is a sum over pairs of the field D − R, with a kernel K(r, μ). Between two points
that field has the covariance m m ξ + S δ_D, where m is the mean density of the weights, and S that
of their squares. The range of ξ is short beside a survey. So each of these two *sources* is a local
spectrum c(k, μ), times a *window*: W = m² for the clustering, and S for the shot noise. Then

    Cov(a, b) = 2 Σ_XY ∫ d³s Q^XY(s) J^X_a(s) J^Y_b(s),

where Q^XY is the correlation function of the windows X and Y, and J^X_a is the kernel of bin a,
convolved with the source X. Wadekar & Scoccimarro (2020) have such a formula for FKP.

`functions` holds Q, which `rays` measure. `clustering` gives c, `kernels` gives K, and `sources`
lists the pairs X and Y. `survey` does the integral, `lowest_bins` corrects it for the longest
waves, and `box` has the sum over modes that replaces it. `super_sample` adds the waves that are
longer than the survey. `terms` adds all these up, and `theory` checks and calibrates the sum.
"""
