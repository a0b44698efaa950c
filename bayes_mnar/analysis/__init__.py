"""The analyses of a follow-up: the test, estimates, weights, imputations and response rates."""
