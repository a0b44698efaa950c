"""The whole two-stage study, many times over: generate, follow up, fit and test.

`power.simulate_power` and `curve.power_curve` are the public calls. `stages` generates studies and
draws their follow-ups, `batch_tests` tests them, and `engine` runs and adds up blocks of them.
`waves` does the same for several waves or outcomes, with `correlated_outcomes` and `accuracy`.
"""

from bayes_mnar.simulation.curve import PowerCurve, power_curve
from bayes_mnar.simulation.power import Simulation, simulate_power
from bayes_mnar.simulation.stages import InvalidScheme

__all__ = [
    "InvalidScheme",
    "PowerCurve",
    "Simulation",
    "power_curve",
    "simulate_power",
]
