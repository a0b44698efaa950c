"""The plan of a tracing study, to which `auto_plan` passes a censored outcome.

It fits the survival model, allocates the budget, and draws the contacts as for any other plan.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar.aliases import JsonObject
from bayes_mnar.bayes.survival import SurvivalPosterior, approximate_survival, describe_psi_prior
from bayes_mnar.data.study import Study
from bayes_mnar.design.budget import ValuesByRow
from bayes_mnar.design.graded.rule import RecordedRule
from bayes_mnar.design.request import Request
from bayes_mnar.design.tracing import TracingProblem
from bayes_mnar.display import format_number
from bayes_mnar.errors import format_list
from bayes_mnar.fieldwork.draw_contacts import ContactOptions, draw_plan_from_studies
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.model.survival import refuse_survival_outcome
from bayes_mnar.notes import Kind, Note
from bayes_mnar.workflows.stopping_rule import choose_stopping_rule


def refuse_options(is_given: Mapping[str, bool]) -> None:
    """Refuse, by name, each given option that has no meaning in a tracing study."""
    names = [f"{name}=" for name, given in is_given.items() if given]
    if names:
        raise refuse_survival_outcome(
            format_list(names, len(names)),
            "Leave it out. A tracing study always gets the graded design with the most precise "
            "risks.",
        )


def plan_tracing(
    studies: tuple[Study, ...],
    data: pd.DataFrame,
    priors: Mapping[str, Any] | None,
    request_options: Mapping[str, Any],
    contact_options: ContactOptions,
) -> Plan:
    """Draw the patients to trace. `request_options` are arguments of `Request.from_arguments`."""
    study = studies[0]
    posterior = approximate_survival(study, priors, contact_options.seed)
    request = Request.from_arguments(posterior, purpose="estimate", **request_options)
    stopping = choose_stopping_rule(request_options["stop_for"], "estimate", request.waves)
    request = replace(request, stop_for=stopping.stop_for)
    problem = TracingProblem(posterior.select_design_draws(), request)

    budget = request.budget
    lost_rates = problem.allocate(budget.money or budget.count_contacts(study.sample.n_contactable))
    rates = np.full(len(study), np.median(lost_rates))  # No analysis uses the others' rates.
    rates[study.missing] = lost_rates
    rule = RecordedRule(ValuesByRow("chance", study.covariates, rates))
    plan = draw_plan_from_studies(rule, request, studies, data, contact_options)
    choices = _describe_choices(posterior, has_stated_prior=bool(priors))
    return replace(
        plan,
        priors={"psi": posterior.psi_prior},
        expected=plan.expected | _record_predictions(problem, plan),
        notes=(*plan.notes, *choices, *stopping.choices),
    )


def _record_predictions(problem: TracingProblem, plan: Plan) -> JsonObject:
    """Return the predicted figures of the selection probabilities that the plan really has.

    Patients who cannot be contacted count like contacts who are not found.
    """
    is_lost = problem.study.missing
    probability = plan.waves[0].final_probability[is_lost]
    is_possible = (probability > 0) & ~plan.unreachable[is_lost]
    amount = float(probability[is_possible] @ problem.costs[is_possible])
    probability = np.where(probability > 0, probability, probability[is_possible].mean())
    designed = problem.predict(probability * amount / (probability @ problem.costs))
    random = problem.predict(problem.allocate_at_random(amount))

    target = f"the risk by {problem.times[-1]:g}"
    se = format_number(float(designed.se[-1]), digits=2)
    random_se = format_number(float(random.se[-1]), digits=2)
    share_found = np.average(problem.answer_rates, weights=probability)
    condition = "If all are found" if share_found == 1 else f"If {share_found:.0%} are found"
    return {
        "design": "Graded design for the risks of a tracing study",
        "shape": "graded",
        "purpose": "estimate",
        "target": target,
        "se": float(designed.se[-1]),
        "random_se": float(random.se[-1]),
        "alpha": problem.request.alpha,
        "power": float(designed.powers.mean()),
        "power_interval": np.quantile(designed.powers, [0.05, 0.95]).tolist(),
        "random_power": float(random.powers.mean()),
        "in_words": (
            f"{condition}, the predicted standard error of {target} is {se}, against {random_se} "
            "with random tracing. Averaged over the prior, the test of informative loss has "
            f"predicted power {designed.powers.mean():.2f}, against {random.powers.mean():.2f} "
            "with random tracing."
        ),
    }


def _describe_choices(posterior: SurvivalPosterior, *, has_stated_prior: bool) -> list[Note]:
    sentences = [
        "The design is graded, to estimate the risks most precisely. It favours the patients "
        "whose outcome after their last visit is least certain. To change the lowest selection "
        "probability, give floor=."
    ]
    if not has_stated_prior:
        sentences.append(
            f"{describe_psi_prior(posterior.psi_prior)} To change it, give priors= with a prior "
            "on the log of that ratio."
        )
    return [Note(sentence, Kind.CHOICE) for sentence in sentences]
