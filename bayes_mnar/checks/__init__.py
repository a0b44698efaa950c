"""The checks that are made before money is spent, and when the answers come back.

Before the follow-up, `model_checks` checks the stage-one data, with the test of `lack_of_fit`.
After it, `answering` checks who answered, and `recovered_values` the values that they gave.
"""
