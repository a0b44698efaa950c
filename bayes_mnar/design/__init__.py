"""The two criteria and the searches. A local design is the case of one draw."""

from bayes_mnar.design.calls import evaluate, local_design, robust_design
from bayes_mnar.design.result import Design

__all__ = ["Design", "evaluate", "local_design", "robust_design"]
