"""The priors, the likelihoods and the PyMC models.

`pymc_models` defines the selection model, and `likelihood` computes its likelihood in NumPy. Both
work with the standard values of `standardisation`, whose prior is in `joint_prior`.
"""
