"""Estimates that use the known probabilities of recovery, and no model of the missingness."""
