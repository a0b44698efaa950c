"""Plan a follow-up of missing outcomes, test whether they are MNAR, and correct the estimates.

Start with `auto_plan`, which chooses whom to contact. After the fieldwork, pass
``plan.record(answers)`` to `mnar_test` and `estimate`. For more control over the plan, use
`SelectionModel`, `check`, `fit`, `robust_design` and `draw_plan`. To plan from your own PyMC or
Bambi model, use `from_pymc` or `from_predictive`.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from bayes_mnar.version import __version__

if TYPE_CHECKING:
    from bayes_mnar.analysis.estimates.bounds import bounds
    from bayes_mnar.analysis.estimates.estimate import estimate
    from bayes_mnar.analysis.estimates.posterior_estimate import posterior_estimate
    from bayes_mnar.analysis.hypothesis.mnar_test import mnar_test, update
    from bayes_mnar.analysis.impute import impute
    from bayes_mnar.analysis.weights.weights import weights
    from bayes_mnar.bayes import Posterior, fit, load_posterior, prior_draws, priors_around
    from bayes_mnar.bayes.user_predictions import from_predictive
    from bayes_mnar.bayes.user_pymc import from_pymc
    from bayes_mnar.checks.model_checks import check
    from bayes_mnar.design import Design, evaluate, local_design, robust_design
    from bayes_mnar.errors import MnarError, MnarWarning
    from bayes_mnar.fieldwork.draw_contacts import draw_plan
    from bayes_mnar.fieldwork.external import external_follow_up
    from bayes_mnar.fieldwork.plan import Plan, load_plan
    from bayes_mnar.files.reading import read_data
    from bayes_mnar.model.priors import Prior
    from bayes_mnar.model.region import Region
    from bayes_mnar.model.selection import SelectionModel
    from bayes_mnar.model.survey import Survey
    from bayes_mnar.parameter_draws.model_file import load_model, load_scenario
    from bayes_mnar.parameter_draws.posteriors import Posteriors
    from bayes_mnar.parameter_draws.resampled import Resampled
    from bayes_mnar.parameter_draws.scenario import Scenario
    from bayes_mnar.parameter_draws.varying_psi import varying_psi
    from bayes_mnar.report import write_report
    from bayes_mnar.simulation import power_curve, simulate_power
    from bayes_mnar.workflows.auto_plan import auto_plan
    from bayes_mnar.workflows.compare_designs import compare_designs
    from bayes_mnar.workflows.detectable_psi import detectable_psi
    from bayes_mnar.workflows.prior_sensitivity import prior_grid, prior_sensitivity
    from bayes_mnar.workflows.required_budget import required_budget

# Each name is imported at its first use, so that `bayes-mnar --help` need not load pandas.
_HOMES = {
    "Design": "design",
    "MnarError": "errors",
    "MnarWarning": "errors",
    "Plan": "fieldwork.plan",
    "Posterior": "bayes",
    "Posteriors": "parameter_draws.posteriors",
    "Prior": "model.priors",
    "Region": "model.region",
    "Resampled": "parameter_draws.resampled",
    "Scenario": "parameter_draws.scenario",
    "SelectionModel": "model.selection",
    "Survey": "model.survey",
    "auto_plan": "workflows.auto_plan",
    "bounds": "analysis.estimates.bounds",
    "check": "checks.model_checks",
    "compare_designs": "workflows.compare_designs",
    "detectable_psi": "workflows.detectable_psi",
    "draw_plan": "fieldwork.draw_contacts",
    "estimate": "analysis.estimates.estimate",
    "evaluate": "design",
    "external_follow_up": "fieldwork.external",
    "fit": "bayes",
    "from_predictive": "bayes.user_predictions",
    "from_pymc": "bayes.user_pymc",
    "impute": "analysis.impute",
    "load_model": "parameter_draws.model_file",
    "load_plan": "fieldwork.plan",
    "load_posterior": "bayes",
    "load_scenario": "parameter_draws.model_file",
    "local_design": "design",
    "mnar_test": "analysis.hypothesis.mnar_test",
    "posterior_estimate": "analysis.estimates.posterior_estimate",
    "power_curve": "simulation",
    "prior_draws": "bayes",
    "prior_grid": "workflows.prior_sensitivity",
    "prior_sensitivity": "workflows.prior_sensitivity",
    "priors_around": "bayes",
    "read_data": "files.reading",
    "required_budget": "workflows.required_budget",
    "robust_design": "design",
    "simulate_power": "simulation",
    "update": "analysis.hypothesis.mnar_test",
    "varying_psi": "parameter_draws.varying_psi",
    "weights": "analysis.weights.weights",
    "write_report": "report",
}

__all__ = [
    "Design",
    "MnarError",
    "MnarWarning",
    "Plan",
    "Posterior",
    "Posteriors",
    "Prior",
    "Region",
    "Resampled",
    "Scenario",
    "SelectionModel",
    "Survey",
    "__version__",
    "auto_plan",
    "bounds",
    "check",
    "compare_designs",
    "detectable_psi",
    "draw_plan",
    "estimate",
    "evaluate",
    "external_follow_up",
    "fit",
    "from_predictive",
    "from_pymc",
    "impute",
    "load_model",
    "load_plan",
    "load_posterior",
    "load_scenario",
    "local_design",
    "mnar_test",
    "posterior_estimate",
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
    "varying_psi",
    "weights",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]
    if name.isidentifier() and not name.startswith("_") and find_spec(f"{__name__}.{name}"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
