"""What is assumed: the selection model with its formulas and families, priors, and regions.

Start reading at `selection.py`. The paper's lemmas and theorem are in `theory.py`.
"""
