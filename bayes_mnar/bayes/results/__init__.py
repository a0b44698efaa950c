"""What follows from a posterior, or from draws of the priors.

Most modules hold one result class, and the function behind the method that returns it.
"""
