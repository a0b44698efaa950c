"""From a follow-up and the user's priors to the Bayesian model of the bias under MAR.

The model itself is in `bayes.bias`. Its data are the design-based estimates of each mean and its
bias, with their covariance, and for each outcome a curve that gives the bias as a function of psi.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from bayes_mnar.analysis.estimates.estimate import Estimates, compute_estimates
from bayes_mnar.analysis.estimates.rows import EstimateRows
from bayes_mnar.analysis.wave_information import describe_allowance_for_looks
from bayes_mnar.bayes.bias import CENTRED, Belief, BiasCurve, BiasModel, Tilt
from bayes_mnar.data.studies import find_outcome_positions
from bayes_mnar.errors import DataError, ModelError, format_list, warn
from bayes_mnar.estimators.intervals import Linearised, compute_joint_covariance
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.model.priors import EMPIRICAL, as_prior, is_prior
from bayes_mnar.notes import Kind, drop_notes
from bayes_mnar.numerics.compiled import Flags, Floats

_QUANTILE_NODES = (np.arange(32) + 0.5) / 32
"""The missing units' probabilities of a binary outcome are represented by these quantiles."""
_MIN_RESPONSE_PROBABILITY = 0.02
"""It limits the weight with which one respondent represents missing units."""
_MIN_EVENT_PROBABILITY = 1e-4
"""It keeps the log odds of a binary outcome finite."""


@dataclass(frozen=True, eq=False)
class BiasData:
    """What a follow-up says of each mean and its bias under MAR, before any prior."""

    follow_up: FollowUp
    design_based: Estimates
    curves: dict[str, BiasCurve]
    """The bias as a function of psi, for each outcome that can have a posterior."""
    estimate: Floats
    """The design-based mean of each outcome in `curves`."""
    bias: Floats
    """The estimate under MAR minus that mean."""
    covariance: Floats
    """That of all the estimates, and then all the biases."""
    notes: tuple[str, ...]

    @classmethod
    def from_follow_up(cls, follow_up: FollowUp, level: float) -> Self:
        """Estimate the means and their biases, and link each bias to its psi."""
        estimates = compute_estimates(follow_up, level=level)
        curves = {}
        for part in estimates.parts:
            has_standard_errors = part.table.iloc[0][["se", "bias_se"]].gt(0).all()
            curve = build_bias_curve(part, part.phases.covered) if has_standard_errors else None
            if curve is not None:
                curves[part.outcome] = curve
        left_out = [part.outcome for part in estimates.parts if part.outcome not in curves]
        if not curves:
            raise DataError(_explain_no_posterior(left_out))

        pairs = [part.linearise() for part in estimates.parts if part.outcome in curves]
        means = [pair.estimate for pair in pairs]
        biases = [pair.bias for pair in pairs]
        inflation = np.concatenate([compute_se_inflation(figure) for figure in (*means, *biases)])
        return cls(
            follow_up,
            estimates,
            curves,
            estimate=np.array([mean.estimate[0] for mean in means]),
            bias=np.array([bias.estimate[0] for bias in biases]),
            covariance=compute_joint_covariance(pairs) * np.outer(inflation, inflation),
            notes=(
                *collect_posterior_notes(follow_up, estimates),
                *_note_means(follow_up, left_out),
            ),
        )

    @property
    def all_answered(self) -> bool:
        """Whether no outcome has a contact who did not answer, or an unreachable unit."""
        return not any(curve.unanswered_share for curve in self.curves.values())

    def expand_by_outcome(self, argument: object, default: object) -> list[object]:
        """Return an argument's value for each outcome in `curves`.

        The argument is one value for all, or a dict in which a column's name serves all its
        categories. The outcomes that a dict does not name get the `default`.
        """
        if not isinstance(argument, Mapping):
            return [argument] * len(self.curves)
        values = {}
        for name, value in argument.items():
            for position in find_outcome_positions(self.follow_up.studies, name):
                values[self.follow_up.outcomes[position]] = value
        return [values.get(outcome, default) for outcome in self.curves]

    def build_model(self, prior: object, unanswered: object) -> BiasModel:
        """Return the model under these priors, which are given as in `posterior_estimate`."""
        priors = [_read_belief("prior", value, EMPIRICAL) for value in self._expand_priors(prior)]
        unanswered_priors = [
            None if value is None else _read_belief("unanswered", value, EMPIRICAL, CENTRED)
            for value in self._expand_priors(unanswered)
        ]
        return BiasModel(
            self.curves,
            self.estimate,
            self.bias,
            self.covariance,
            tuple(priors),
            tuple(unanswered_priors),
        )

    def _expand_priors(self, priors: object) -> list[object]:
        """Return a prior for each outcome. Those that a dict does not name get the empirical."""
        if isinstance(priors, Mapping) and set(priors) == {"psi"} - set(self.follow_up.outcomes):
            priors = priors["psi"]  # As `fit` takes it, and as `prior_grid` gives it.
        return self.expand_by_outcome(priors, EMPIRICAL)

    def select_notes(self, models: list[BiasModel]) -> list[str]:
        """Return the notes that hold under the priors of these models, and those on the priors."""
        notes = list(self.notes)
        if all(None not in model.unanswered_priors for model in models):
            # Answering is no longer assumed to be unrelated to the outcome.
            notes = list(drop_notes(notes, Kind.ANSWERING))
        beliefs = [
            belief for model in models for belief in (*model.priors, *model.unanswered_priors)
        ]
        if not any(is_prior(belief) for belief in beliefs):
            return notes

        psi_is_log_odds_per_unit = all(
            study.model.g.is_logit and study.terms.names["psi"] == (study.model.response,)
            for study in self.follow_up.studies
        )
        if not psi_is_log_odds_per_unit:
            message = (
                "Your prior is read as a prior on the log odds per unit of the outcome, although "
                "the missingness model has another link or other terms. Check that it is on that "
                "scale."
            )
            notes.append(warn(message))
        elif self.follow_up.has_several_outcomes:
            notes.append("A prior that you specify is in the units of each outcome it applies to.")
        return notes


def _explain_no_posterior(outcomes: list[str]) -> str:
    return (
        "An outcome has no posterior if its bias has no standard error, or if its respondents' "
        f"values do not vary given the covariates. That applies to {format_list(outcomes)}. Use "
        "estimate() or bounds()."
    )


def collect_posterior_notes(follow_up: FollowUp, estimates: Estimates) -> tuple[str, ...]:
    """Return the estimates' notes, with one on how a posterior differs from them after waves."""
    notes_on_looks = describe_allowance_for_looks(follow_up, estimates.level)
    notes = [note for note in estimates.notes if note not in notes_on_looks]
    if notes_on_looks:
        notes.append(
            "A posterior needs no allowance for the interim analyses after waves, which can also "
            "make its intervals shorter than the design-based ones."
        )
    return tuple(notes)


def _note_means(follow_up: FollowUp, left_out: list[str]) -> list[str]:
    """Return the notes on what a posterior of the means leaves out."""
    notes: list[str] = []
    if left_out:
        notes.append(warn(_explain_no_posterior(left_out)))
    if follow_up.target is not None:
        notes.append(
            "This posterior is for means. For the planned regression, call posterior_estimate() "
            f"with formula={follow_up.target!r}."
        )
    if any(study.category for study in follow_up.studies):
        notes.append("Each category has its own psi, so the shares need not add up to 1.")
    return notes


def _read_belief(argument: str, value: object, *allowed_names: str) -> Belief:
    """Return an `argument`'s value as one of the `allowed_names`, or as a prior for one psi."""
    if isinstance(value, str) and value in allowed_names:
        return value
    if not is_prior(value):
        raise ModelError(
            f"{argument}= takes {' or '.join(map(repr, allowed_names))}, a prior such as "
            f"Prior('Normal', mu=0, sigma=0.1), or a dict of these by outcome, not {value!r}."
        )
    return as_prior(value).for_each("psi", ("the outcome",))["the outcome"]


def compute_se_inflation(estimates: Linearised) -> Floats:
    """Return the factor on each standard error that makes a normal 95% interval as long as its own.

    An estimate's own interval allows for few degrees of freedom and for skewness.
    """
    intervals = estimates.compute_intervals(0.95)
    normal_length = 2 * special.ndtri(0.975) * intervals.se
    return (intervals.high - intervals.low) / np.maximum(normal_length, 1e-300)


def build_bias_curve(part: EstimateRows, in_group: Flags) -> BiasCurve | None:
    """Return the bias of a group's mean as a function of psi, or None if its residuals are 0.

    Under the logit link, the missing units' outcomes are those of respondents with the same
    covariates, tilted by exp(psi y). Their mean so rises by about psi times the residual variance,
    and exactly so for a normal outcome. That variance is estimated from the respondents, who are
    weighted by their odds of being missing, so that they have the covariates of the missing units.
    """
    phases, follow_up = part.phases, part.phases.follow_up
    assert follow_up is not None
    study = phases.study
    weights = phases.design_weights * in_group
    eligible_weights = _compute_eligible_weights(follow_up, weights)
    missing_shares = eligible_weights * study.recoverable / eligible_weights.sum()

    is_respondent = ~study.missing & in_group
    response_probability = np.clip(phases.response_probability, _MIN_RESPONSE_PROBABILITY, 1 - 1e-9)
    odds_weights = (weights * (1 / response_probability - 1))[is_respondent]
    y = part.target.model.to_response(study.raw)
    prediction = part.target.model.to_response(study.model.from_response(follow_up.prediction))
    if not np.isfinite(prediction).all():  # The target's transform is undefined at some.
        prediction = np.zeros(len(study))

    def predict_under_mar(respondent_weights: Floats) -> Floats:
        return prediction + np.average((y - prediction)[is_respondent], weights=respondent_weights)

    mar_prediction = predict_under_mar(odds_weights)
    # With a transform psi is per unit of it, while the mean is that of the outcome itself. The
    # variance is then the covariance of the residuals on the two scales.
    model_residuals = study.model.to_response(study.raw) - follow_up.prediction
    products = (model_residuals * (y - mar_prediction))[is_respondent]
    variance = float(np.average(products, weights=odds_weights))
    if not variance > 1e-12 * np.std(y[is_respondent]) * np.std(follow_up.prediction):
        return None

    # The estimate under MAR counts the ineligible units too, so it has a bias even at psi = 0.
    # The eligible missing units resemble the eligible respondents, and not all respondents.
    eligible_prediction = predict_under_mar(
        odds_weights * eligible_weights[is_respondent] / weights[is_respondent].clip(1e-300)
    )
    mean_of_all = np.average(np.where(is_respondent, y, mar_prediction), weights=weights)
    mean_of_eligible = np.average(
        np.where(is_respondent, y, eligible_prediction), weights=eligible_weights
    )
    curve = BiasCurve(
        Tilt(variance),
        study.regression.residual_sd,
        missing_share=float(missing_shares.sum()),
        unanswered_share=float(missing_shares @ (1 - follow_up.answering)),
        offset=float(mean_of_all - mean_of_eligible),
    )
    if study.model.family != "bernoulli":
        return curve
    log_odds = _summarise_log_odds(follow_up.prediction, missing_shares)
    return replace(curve, tilt=Tilt(variance, log_odds), limits=(0.0, 1.0))


def _compute_eligible_weights(follow_up: FollowUp, weights: Floats) -> Floats:
    """Return weights whose sums estimate the totals over the eligible units."""
    eligible_weights = weights * np.where(follow_up.study.recoverable, follow_up.eligibility, 1.0)
    # An ineligible contact who had given the outcome represents others like it.
    is_ineligible_respondent = follow_up.unverified & follow_up.ineligible
    return eligible_weights - weights * is_ineligible_respondent / follow_up.verifying


def _summarise_log_odds(probabilities: Floats, weights: Floats) -> Floats:
    """Return the log odds of a binary outcome, at evenly spaced quantiles of the weighted units."""
    quantiles = np.quantile(probabilities, _QUANTILE_NODES, weights=weights, method="inverted_cdf")
    return special.logit(np.clip(quantiles, _MIN_EVENT_PROBABILITY, 1 - _MIN_EVENT_PROBABILITY))
