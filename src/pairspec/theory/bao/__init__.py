"""Fits the BAO scale. `wiggles` splits the template, `model` predicts the data vector from it,
`likelihood` finds the best α and its errors, and `fit` does that for a result and for its mocks."""

from pairspec.theory.bao.fit import BaoFit, fit_bao
