"""The two criteria and the searches. A local design is the case of one draw."""

from bayes_mnar.design.design import Design
from bayes_mnar.design.optimal_designs import evaluate, local_design, robust_design

__all__ = ["Design", "evaluate", "local_design", "robust_design"]
