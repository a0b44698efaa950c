"""The whole two-stage study, many times over: generate, follow up, fit and test."""

from bayes_mnar.studies.simulation.curve import PowerCurve, power_curve
from bayes_mnar.studies.simulation.fieldwork import InvalidScheme
from bayes_mnar.studies.simulation.power import Simulation, simulate_power
from bayes_mnar.studies.simulation.resampled import Resampled

__all__ = [
    "InvalidScheme",
    "PowerCurve",
    "Resampled",
    "Simulation",
    "power_curve",
    "simulate_power",
]
