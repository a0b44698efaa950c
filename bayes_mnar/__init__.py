"""Whom to follow up among missing outcomes, and whether they are missing not at random."""

from bayes_mnar.bayes import Posterior, fit, load_posterior, prior_draws, priors_around
from bayes_mnar.design import Design, evaluate, local_design, robust_design
from bayes_mnar.errors import MnarError, MnarWarning
from bayes_mnar.estimation.donors import impute
from bayes_mnar.estimation.estimates import estimate
from bayes_mnar.estimation.worst_cases import bounds
from bayes_mnar.followup.analysis import mnar_test, update
from bayes_mnar.followup.drawing import draw_plan
from bayes_mnar.followup.external import external_follow_up
from bayes_mnar.followup.guards import check
from bayes_mnar.followup.plan import Plan, load_plan
from bayes_mnar.followup.reading import read_data
from bayes_mnar.model.priors import Prior
from bayes_mnar.model.region import Region
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.model.survey import Survey
from bayes_mnar.planning.comparison import compare_designs
from bayes_mnar.planning.detectable import detectable_psi
from bayes_mnar.planning.required_budget import required_budget
from bayes_mnar.planning.sensitivity import prior_grid, prior_sensitivity
from bayes_mnar.report import write_report
from bayes_mnar.simulation import power_curve, simulate_power
from bayes_mnar.sources.model_file import load_model, load_scenario
from bayes_mnar.sources.resampled import Resampled
from bayes_mnar.sources.scenario import Scenario
from bayes_mnar.version import __version__

__all__ = [
    "Design",
    "MnarError",
    "MnarWarning",
    "Plan",
    "Posterior",
    "Prior",
    "Region",
    "Resampled",
    "Scenario",
    "SelectionModel",
    "Survey",
    "__version__",
    "bounds",
    "check",
    "compare_designs",
    "detectable_psi",
    "draw_plan",
    "estimate",
    "evaluate",
    "external_follow_up",
    "fit",
    "impute",
    "load_model",
    "load_plan",
    "load_posterior",
    "load_scenario",
    "local_design",
    "mnar_test",
    "power_curve",
    "prior_draws",
    "prior_grid",
    "prior_sensitivity",
    "priors_around",
    "read_data",
    "required_budget",
    "robust_design",
    "simulate_power",
    "update",
    "write_report",
]
