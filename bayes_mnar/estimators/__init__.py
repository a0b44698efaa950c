"""Estimates, weights and imputations from a sample in two phases.

`double_sample` completes the outcomes by the regression estimator. `population_estimates` turns
them into the means, regressions and quantiles that `targets` describes, and `intervals` gives their
intervals. `calibration`, `raking`, `raking_leverage` and `replicates` make weights, with the answer
probabilities of `response_models`. `donors` draws imputed values, `imputations` holds them, and
`rubins_rules` pools their analyses.
"""
