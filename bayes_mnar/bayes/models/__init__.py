"""The priors, the likelihoods and the PyMC models."""
