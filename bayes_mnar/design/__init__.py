"""Choose whom to follow up, and predict how well the test and the estimate will then do.

A design is found in four steps, and a local design is the case of one parameter draw.

1. `request` checks the budget and the purpose, and `problem` joins them to the parameter draws.
2. `criteria` computes the criteria of the paper's Algorithms 1 and 2 under one draw, from the
   integrals over the outcome in `moments`. `algorithms` offers the two as objectives.
3. `objective` combines the draws into the robust criterion.
4. `designer` maximises that over regions (`region`) or over graded rules (`graded`), and returns
   a `Design`.

The public calls are in `optimal_designs`. Read `criteria` first, beside `paper.plain_numpy`.
"""

from bayes_mnar.design.design import Design
from bayes_mnar.design.optimal_designs import evaluate, local_design, robust_design

__all__ = ["Design", "evaluate", "local_design", "robust_design"]
