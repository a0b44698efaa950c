"""Tests of psi = 0 on arrays, and the boundaries that join several outcomes and looks.

The paper's test is `likelihood_ratio.NestedTest`. `score` and `bootstrap` hold its variants,
`methods` chooses among them, and `verdict` says whether a p-value can be used. `looks` combines
p-values by group sequential boundaries, with the crossing probabilities of `joint_scores`.
"""
