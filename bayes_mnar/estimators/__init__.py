"""Estimators of means, regressions and quantiles from a two-phase sample, on arrays."""
