"""The diagnostics that are run before the follow-up, and when its answers are recorded.

Before the follow-up, `model_checks` checks the stage-one data, with the test of `lack_of_fit`.
After it, `answering` checks who answered, and `recovered_values` the values that they gave.
"""
