"""Numerical tools that know nothing of a study.

Fits are in `newton`, `binary_regression` and `balancing`, on top of `links`, `matrices` and
`compiled`. `differences` and `quadrature` give derivatives and integrals, `unequal_sampling` draws
samples with given inclusion probabilities, and `workers` holds seeds, threads and progress bars.
"""
