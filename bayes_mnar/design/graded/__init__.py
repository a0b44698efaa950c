"""The graded rule, which gives each unit its own recovery rate r(x), and the search for the best.

`search` directs the search, and `rule` holds its result. `allocation` spends a budget for given
marginal gains, `information` gives the gains for the test, and `ceiling` adds a limit on an
estimate's standard error. `joint` extends all this to several outcomes.
"""
