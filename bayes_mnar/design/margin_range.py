"""The margin of error that a study will achieve, as a predictive distribution.

The model's standard error is a poor guide for a rare or skewed outcome. A few contacts then decide
the variance, and the interval of `estimate` grows to allow for that. So follow-ups are simulated:

1. Each takes one draw of the parameters, and a list of contacts by the design.
2. A contact's binary outcome comes from its risk. Any other outcome takes the residual of a
   respondent with a similar prediction, so that the family's shape does not matter.
3. The nonrespondents' variance and odds get random factors, for all that the model misses.
4. The margin follows from the formulas of `estimators.intervals`, with no regression refitted.
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.data.covariates import EmpiricalCovariates
from bayes_mnar.design.estimate_objective import (
    GroupVariance,
    compute_recovery_probabilities,
    get_variance_tables,
)
from bayes_mnar.errors import DesignError
from bayes_mnar.estimators.double_sample import compute_unseen_allowance
from bayes_mnar.estimators.intervals import ErrorShape
from bayes_mnar.numerics.compiled import Floats, Integers

if TYPE_CHECKING:
    from bayes_mnar.design.design import Design

_LOG_VARIANCE_SD = 0.15
_LOG_ODDS_SD = 0.5
"""The spread of the random factors of step 3. Both were chosen on the fitted half of the sources
with real missingness (benchmarks/real_missingness/precision.py)."""
_MAX_TAIL_MULTIPLE = 4.0

_PREDICTED = "as predicted"
_N_STUDIES = 600
_MAX_ANSWERS = 1000
"""If a study has more answers, each simulated one stands for several."""
_N_GENERATED_UNITS = 20_000
"""Without data, the respondents among this many generated units give the residuals."""
_DONOR_WINDOW = 0.05
_MIN_DONOR_WINDOW = 25
"""A residual comes from within this share of the respondents, or this many, on either side."""
_MULTIPLES = (2, 4)
_MAX_SUPPOSED_RISK = 0.5
"""Beyond this risk the variance falls again."""


class _Respondents(NamedTuple):
    """Known outcomes on the target's scale, in the order of their predictions."""

    point: Integers
    y: Floats
    multiplicity: float
    """How many of the study's respondents each stands for."""


class _Answers(NamedTuple):
    """What the contacts of each simulated study say. Arrays have the shape (studies, answers)."""

    residuals: Floats
    unseen_allowance: Floats
    """As `compute_unseen_allowance` gives it, of shape (studies, 2)."""
    shift: Floats
    """For each study, how far the nonrespondents' mean lies from that of its draw."""


def tabulate_margin_range(design: Design, level: float) -> pd.DataFrame:
    """Return the table of `Design.margin_range`."""
    if not np.isfinite(design.se):
        raise DesignError(
            "Some missing units cannot be selected, so there is no estimate and no margin of "
            "error. Make the design with purpose='estimate' or 'both'."
        )
    key = ("margins", design.rule, design.risk.weights.tobytes())
    if key not in design.problem.cache_by_rule:
        design.problem.cache_by_rule[key] = _simulate_margins(design)
    margins = design.problem.cache_by_rule[key]
    quantiles = margins.quantile([(1 - level) / 2, 0.5, (1 + level) / 2])
    return quantiles.set_axis(["low", "median", "high"]).T.rename_axis("nonrespondents")


def _simulate_margins(design: Design) -> pd.DataFrame:
    """Return a row for each simulated study, and a column for each supposition."""
    tables = get_variance_tables(design.problem)
    weights = np.bincount(tables.assignment, design.risk.weights)
    even_steps = (np.arange(_N_STUDIES) + 0.5) / _N_STUDIES
    draw_of_study = np.searchsorted(np.cumsum(weights), even_steps)
    tail = (1 - design.nominal_level) / 2
    rng = np.random.default_rng(0)  # A design's figures depend on no seed.

    by_group = []
    group_start = 0
    for group in tables.by_group:
        group_end = group_start + len(group.table.complete_data_variance)
        draws = draw_of_study[(draw_of_study >= group_start) & (draw_of_study < group_end)]
        if len(draws):
            probability = compute_recovery_probabilities(design.problem, design.rule, group)
            follow_ups = _SimulatedFollowUps(group, probability, draws - group_start, rng)
            by_group.append(follow_ups.tabulate_margins(tail))
        group_start = group_end
    return pd.concat(by_group, join="inner")


class _SimulatedFollowUps:
    """The follow-ups under one group of draws, of which each study has the one numbered `draw`.

    `recovery_probability` has the shape (draws, points).
    """

    def __init__(
        self,
        group: GroupVariance,
        recovery_probability: Floats,
        draw: Integers,
        rng: np.random.Generator,
    ) -> None:
        self.table, self.points = group
        self.draw = draw
        self.rng = rng
        self.moments = self.table.moments
        self.recovery_probability = np.maximum(recovery_probability, 1e-12)
        self.n_missing = self.moments.missing_probability * self.points.mass
        # Of a term with several coefficients, the mean variance counts.
        influence = self.table.estimand.compute_influence(self.points.units.frame)
        self.influence = np.copysign(np.sqrt(np.mean(influence**2, axis=0)), influence[0])
        self.target_fit = self.moments.mean - self.table.misfit
        self.prediction = np.median(self.moments.respondent_mean, axis=0)
        self.respondents = self._collect_respondents()
        self.contacts, self.multiplicity = self._draw_contacts()

    def tabulate_margins(self, tail: float) -> pd.DataFrame:
        """Return each study's margin as predicted, and under each multiple that applies."""
        estimand = self.table.estimand
        if estimand.draws.model.family == "bernoulli" and not estimand.target.model.transform:
            answers = self._simulate_binary_answers()
            log_variance_sd = _LOG_VARIANCE_SD
        else:
            answers = self._simulate_numeric_answers()
            log_variance_sd = _LOG_VARIANCE_SD * self._measure_tails()
        sd_factor = np.exp(log_variance_sd / 2 * self._draw_normal_scores())
        predicted = answers[_PREDICTED]
        answers[_PREDICTED] = predicted._replace(residuals=sd_factor * predicted.residuals)
        return pd.DataFrame(
            {label: self._compute_margins(value, tail) for label, value in answers.items()}
        )

    def _measure_tails(self) -> float:
        """Return how much more the squared residuals vary than normal ones do, within limits.

        That is sqrt((kurtosis - 1) / 2). Where a few large values make the variance, a small
        difference between the two groups moves it far.
        """
        squares = (self.respondents.y - self.prediction[self.respondents.point]) ** 2
        variation = squares.std() / max(squares.mean(), 1e-300)
        return float(np.clip(variation / np.sqrt(2), 1, _MAX_TAIL_MULTIPLE))

    def _draw_normal_scores(self) -> Floats:
        """Return evenly spaced normal quantiles in random order, as a column by study."""
        n_studies = len(self.draw)
        return special.ndtri((self.rng.permutation(n_studies) + 0.5) / n_studies)[:, None]

    def _collect_respondents(self) -> _Respondents:
        """Return the study's own respondents, or else some that a typical draw generates."""
        draws = self.table.estimand.draws
        units, mass = self.points.units, self.points.mass
        if draws.study is not None and isinstance(draws.covariates, EmpiricalCovariates):
            y = draws.study.y[draws.covariates.require_positions(units.frame, "The outcomes")]
            point = np.arange(len(y))
        else:
            point = self.rng.choice(len(mass), _N_GENERATED_UNITS, p=mass / mass.sum())
            typical = np.argsort(self.table.complete_data_variance)[[len(draws) // 2]]
            generated = draws.take(typical).sample(units, self.rng, point[None], strict=False)
            y = np.where(generated.missing[0], np.nan, generated.y[0])
            self.prediction = self.moments.respondent_mean[typical[0]]
        y = self.table.estimand.target.model.to_response(draws.model.from_response(y))
        known = np.flatnonzero(np.isfinite(y))
        known = known[np.lexsort((self.rng.random(len(known)), self.prediction[point[known]]))]
        return _Respondents(point[known], y[known], mass.sum() / len(y))

    def _draw_contacts(self) -> tuple[Integers, Floats]:
        """Draw the points of each study's answers, and say how many answers each stands for."""
        expected = self.n_missing * self.recovery_probability
        totals = expected.sum(axis=1)
        n_answers = int(np.clip(np.rint(totals[self.draw].mean()), 1, _MAX_ANSWERS))
        contacts = np.empty((len(self.draw), n_answers), dtype=np.int64)
        for draw in np.unique(self.draw):
            studies = np.flatnonzero(self.draw == draw)
            # Systematic sampling, since a real list is balanced too.
            places = (np.arange(n_answers) + self.rng.random((len(studies), 1))) / n_answers
            order = np.argsort(self.recovery_probability[draw], kind="stable")
            cumulative = np.cumsum(expected[draw, order]) / totals[draw]
            contacts[studies] = order[np.searchsorted(cumulative[:-1], places)]
        return contacts, totals[self.draw] / n_answers

    def _get_at_contacts(self, values: Floats) -> Floats:
        """Turn values of shape (draws, points) into those of shape (studies, answers)."""
        return values[self.draw[:, None], self.contacts]

    def _simulate_binary_answers(self) -> dict[str, _Answers]:
        """Draw events from the predicted risks, and from multiples of the respondents' risks."""
        draws_risk = np.clip(self._get_at_contacts(self.moments.missing_mean), 1e-9, 1 - 1e-9)
        respondents_risk = self.prediction[self.contacts]
        weights = 1 / self._get_at_contacts(self.recovery_probability)
        log_odds = special.logit(draws_risk) + _LOG_ODDS_SD * self._draw_normal_scores()
        risks = {_PREDICTED: special.expit(log_odds)}
        prevalence = np.average(respondents_risk, weights=weights)
        for multiple in _MULTIPLES:
            if multiple * prevalence <= _MAX_SUPPOSED_RISK:
                risks[f"{multiple} times the risk"] = np.minimum(multiple * respondents_risk, 1)
            elif multiple * (1 - prevalence) <= _MAX_SUPPOSED_RISK:  # The rare value is 0.
                risk_of_zero = np.minimum(multiple * (1 - respondents_risk), 1)
                risks[f"{multiple} times the risk of a 0"] = 1 - risk_of_zero

        uniforms = self.rng.random(self.contacts.shape)
        answers = {}
        for label, risk in risks.items():
            y = (uniforms < risk).astype(float)
            answers[label] = _Answers(
                residuals=y - risk,
                unseen_allowance=np.array(
                    [compute_unseen_allowance(row, np.arange(2.0)) for row in y]
                ),
                shift=np.average(risk - draws_risk, axis=1, weights=weights),
            )
        return answers

    def _simulate_numeric_answers(self) -> dict[str, _Answers]:
        """Borrow respondents' residuals, and scale them to each variance that is supposed."""
        sorted_predictions = self.prediction[self.respondents.point]
        n_respondents = len(sorted_predictions)
        window = max(_DONOR_WINDOW * n_respondents, _MIN_DONOR_WINDOW)
        first = np.maximum(sorted_predictions.searchsorted(self.prediction, "left") - window, 0)
        last = sorted_predictions.searchsorted(self.prediction, "right") + window
        width = np.minimum(last, n_respondents) - first
        uniforms = self.rng.random(self.contacts.shape)
        donors = (first[self.contacts] + uniforms * width[self.contacts]).astype(np.int64)
        residuals = (self.respondents.y - sorted_predictions)[donors]

        # What the variance under each draw is, as a multiple of the typical respondents'.
        weights = self.influence**2 * self.points.mass
        typical_variance = np.median(self.moments.respondent_variance, axis=0)
        if_like_respondents = self.moments.missing_probability @ (weights * typical_variance)
        draws_ratio = self.moments.missing_variance @ weights / if_like_respondents
        ratios = {_PREDICTED: draws_ratio[self.draw, None]}
        ratios |= {f"{multiple} times the variance": multiple for multiple in _MULTIPLES}
        zeros = np.zeros(len(self.draw))
        return {
            label: _Answers(residuals * np.sqrt(ratio), np.column_stack([zeros, zeros]), zeros)
            for label, ratio in ratios.items()
        }

    def _compute_margins(self, answers: _Answers, tail: float) -> Floats:
        """Return half the width of each study's interval."""
        probability = self._get_at_contacts(self.recovery_probability)
        centre = np.average(answers.residuals, axis=1, weights=1 / probability)
        errors = self.influence[self.contacts] * (answers.residuals - centre[:, None]) / probability
        squares = errors * errors
        first_phase = self._known_variance + self._variance_per_squared_shift * answers.shift**2
        first_phase += self.multiplicity * np.sum(squares * probability, axis=1)
        second_phase = self.multiplicity * np.sum(squares * (1 - probability), axis=1)
        variance = (
            self.table.design_effect[self.draw] * first_phase
            + self.table.skipped_variance[self.draw]
            + (1 - self.table.estimand.skipped.of_missing) * second_phase
        )

        known_errors = self._respondents_errors
        cubes = self.respondents.multiplicity * np.sum(known_errors**3)
        cubes += self.multiplicity * np.sum(squares * errors, axis=1)
        fourth_powers = self.respondents.multiplicity * np.sum(known_errors**4)
        fourth_powers += self.multiplicity * np.sum(squares * squares, axis=1)
        draws = self.table.estimand.draws
        survey = draws.covariates.survey_design
        design_df = draws.n - 1 if survey is None else survey.count_degrees_of_freedom()
        shape = ErrorShape.from_power_sums((variance, cubes, fourth_powers), draws.n, design_df)

        unseen = self._unseen_weight[:, None] ** 2 * answers.unseen_allowance
        se = np.sqrt(variance + unseen.sum(axis=1))
        reach_below, reach_above = shape.compute_reach(tail)
        return (se * (reach_below + reach_above) + np.sqrt(unseen).sum(axis=1)) / 2

    @cached_property
    def _respondents_errors(self) -> Floats:
        """Each respondent's part in the estimate's error."""
        point, y, _ = self.respondents
        return self.influence[point] * (y - np.median(self.target_fit[:, point], axis=0))

    @cached_property
    def _variance_per_squared_shift(self) -> Floats:
        """For each study, what a shift of the nonrespondents' mean adds between the two groups."""
        missing_share = self.n_missing.sum(axis=1) / self.points.mass.sum()
        return (self.n_missing @ self.influence**2 * (1 - missing_share))[self.draw]

    @cached_property
    def _known_variance(self) -> Floats:
        """Each study's variance from the respondents' outcomes and the nonrespondents' means."""
        moments = self.moments
        weights = self.influence**2 * self.points.mass
        squared_gaps = (moments.missing_mean - self.target_fit) ** 2
        of_means = (moments.missing_probability * squared_gaps) @ weights
        if self.table.estimand.draws.study is None:
            squares = moments.respondent_variance + (moments.respondent_mean - self.target_fit) ** 2
            of_respondents = (((1 - moments.missing_probability) * squares) @ weights)[self.draw]
        else:
            errors = self._respondents_errors
            of_respondents = self.respondents.multiplicity * (errors @ errors)
        return of_respondents + of_means[self.draw]

    @cached_property
    def _unseen_weight(self) -> Floats:
        """For each study, the typical weight with which an answer represents others."""
        size = self.n_missing * np.abs(self.influence)
        odds_against = 1 / self.recovery_probability - 1
        return ((size * odds_against) @ np.abs(self.influence) / size.sum(axis=1))[self.draw]
