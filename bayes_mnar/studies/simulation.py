"""A published import path of `bayes_mnar.simulation`."""

from bayes_mnar.parameter_draws.resampled import Resampled
from bayes_mnar.simulation.curve import PowerCurve, power_curve
from bayes_mnar.simulation.power import Simulation, simulate_power
from bayes_mnar.simulation.stages import InvalidScheme

__all__ = [
    "InvalidScheme",
    "PowerCurve",
    "Resampled",
    "Simulation",
    "power_curve",
    "simulate_power",
]
