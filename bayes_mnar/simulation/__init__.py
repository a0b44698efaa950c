"""The whole two-stage study, many times over: generate, follow up, fit and test."""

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
