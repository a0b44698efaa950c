"""From a follow-up and the user's priors to the small model of the bias."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from bayes_mnar.analysis.estimates.estimate import Estimates, estimates_of
from bayes_mnar.analysis.estimates.rows import Part
from bayes_mnar.analysis.wave_information import looks_note
from bayes_mnar.bayes.bias import CENTRED, Belief, BiasCurve, BiasModel, Tilt
from bayes_mnar.data.studies import named
from bayes_mnar.errors import DataError, ModelError, format_list, warn
from bayes_mnar.estimators.intervals import Linearised, joint_covariance
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.model.priors import EMPIRICAL, as_prior, is_prior
from bayes_mnar.notes import Kind, drop_notes
from bayes_mnar.numerics.compiled import Floats

_NODES = (np.arange(32) + 0.5) / 32


@dataclass(frozen=True, eq=False)
class BiasData:
    """What a follow-up says of each mean and its bias, before any prior."""

    follow_up: FollowUp
    design_based: Estimates
    curves: dict[str, BiasCurve]
    """One for each outcome whose bias has a standard error."""
    estimate: Floats
    bias: Floats
    covariance: Floats
    notes: tuple[str, ...]

    @classmethod
    def of(cls, follow_up: FollowUp, level: float) -> "BiasData":
        """Estimate the means, and link each bias to its psi."""
        found = estimates_of(follow_up, level=level)
        curves = {
            part.outcome: curve
            for part in found.parts
            if part.table.iloc[0][["se", "bias_se"]].gt(0).all() and (curve := _curve(part))
        }
        lacking = [part.outcome for part in found.parts if part.outcome not in curves]
        cause = (
            f"There is no posterior for {format_list(lacking)}: its bias has no standard error, or the "
            "respondents' outcomes do not vary given the covariates. See estimate and bounds."
        )
        if not curves:
            raise DataError(cause)
        pairs = [part.leading() for part in found.parts if part.outcome in curves]
        every = [pair[side] for side in (0, 1) for pair in pairs]
        estimate, bias = np.reshape([one.estimate[0] for one in every], (2, -1))
        widening = np.array(list(map(_widening, every)))
        covariance = joint_covariance(pairs) * np.outer(widening, widening)
        of_looks = looks_note(follow_up, level)
        notes = [note for note in found.notes if note not in of_looks]
        notes += [warn(cause)] if lacking else []
        if of_looks:
            notes.append(
                "A posterior needs no allowance for the looks after waves, so its intervals can be "
                "shorter than those of the design-based estimate for that reason too."
            )
        if follow_up.target is not None:
            notes.append("The posterior is for means. The planned regression has none.")
        if any(study.category for study in follow_up.studies):
            notes.append("Each category has its own psi, so the shares need not add up to 1.")
        return cls(follow_up, found, curves, estimate, bias, covariance, tuple(notes))

    @property
    def all_answered(self) -> bool:
        """Whether no outcome has a contact who did not answer, or an unreachable unit."""
        return not any(curve.unanswered for curve in self.curves.values())

    def by_outcome(self, given: Any, default: Any) -> list[Any]:
        """One value for each outcome, from one for all or from a dict by name."""
        if not isinstance(given, Mapping):
            return [given] * len(self.curves)
        studies, outcomes = self.follow_up.studies, self.follow_up.outcomes
        own = {outcomes[at]: given[name] for name in given for at in named(studies, name)}
        return [own.get(name, default) for name in self.curves]

    def model(self, prior: Any, unanswered: Any) -> BiasModel:
        """The model under these priors, as `posterior_estimate` takes them."""
        priors = [_belief("prior", own, EMPIRICAL) for own in self._each(prior)]
        others = [
            None if own is None else _belief("unanswered", own, EMPIRICAL, CENTRED)
            for own in self._each(unanswered)
        ]
        return BiasModel(
            self.curves, self.estimate, self.bias, self.covariance, tuple(priors), tuple(others)
        )

    def _each(self, given: Any) -> list[Any]:
        if isinstance(given, Mapping) and set(given) == {"psi"} - set(self.follow_up.outcomes):
            given = given["psi"]  # As `fit` takes it, and as `prior_grid` gives it.
        return self.by_outcome(given, EMPIRICAL)

    def notes_under(self, models: list[BiasModel]) -> list[str]:
        """The notes that hold under these priors."""
        notes = list(self.notes)
        if all(None not in model.unanswered for model in models):
            notes = list(drop_notes(notes, Kind.ANSWERING))
        stated = [b for m in models for b in (*m.priors, *m.unanswered) if is_prior(b)]
        plain = all(
            study.model.g.is_logit and study.terms.names["psi"] == (study.model.response,)
            for study in self.follow_up.studies
        )
        if stated and not plain:
            text = (
                "A stated prior is read here as one for log odds per unit of the outcome, although "
                "the missingness model has another link or other terms."
            )
            notes.append(warn(text))
        elif stated and len(self.curves) > 1:
            notes.append("A stated prior is in the units of each outcome that it is given for.")
        return notes


def _belief(argument: str, given: Any, *names: str) -> Belief:
    if isinstance(given, str) and given in names:
        return given
    if not is_prior(given):
        raise ModelError(
            f"{argument}= takes {' or '.join(map(repr, names))}, a prior such as Prior('Normal', "
            f"mu=0, sigma=0.1), or a dict of these by outcome, not {given!r}."
        )
    return as_prior(given).for_each("psi", ("the outcome",))["the outcome"]


def _widening(one: Linearised) -> float:
    """The factor on a standard error that makes a normal 95% interval as long as the estimate's."""
    found = one.intervals(0.95)
    return float((found.high - found.low)[0] / (2 * special.ndtri(0.975) * found.se[0]))


def _curve(part: Part) -> BiasCurve | None:
    """The respondents' outcomes, weighted to the covariates of the missing, give the tilt."""
    phases, follow_up = part.phases, part.phases.follow_up
    assert follow_up is not None
    study, everyone = phases.study, phases.weights * phases.covered
    eligible = everyone * np.where(study.recoverable, follow_up.eligibility, 1.0)
    # An ineligible contact who had given the outcome stands for others like it.
    eligible -= everyone * (follow_up.unverified & follow_up.ineligible) / follow_up.verifying
    missing = eligible * study.recoverable / eligible.sum()
    known, prediction = ~study.missing & phases.covered, follow_up.prediction
    y, guess = part.target.model.to_response(study.raw), study.model.from_response(prediction)
    odds = (everyone * (1 / np.clip(phases.responding, 0.02, 1 - 1e-9) - 1))[known]
    plain_guess = guess
    guess = plain_guess + np.average((y - plain_guess)[known], weights=odds)
    # With a transform psi is per unit of it, while the mean is that of the outcome itself.
    residuals = (study.model.to_response(study.raw) - prediction)[known]
    variance = float(np.average(residuals * (y - guess)[known], weights=odds))
    if not variance > 1e-12 * np.std(y[known]) * np.std(prediction):
        return None
    # The eligible missing units are like the eligible respondents, and not like all of them.
    eligible_odds = odds * eligible[known] / everyone[known].clip(1e-300)
    eligible_guess = plain_guess + np.average((y - plain_guess)[known], weights=eligible_odds)
    mean_of_everyone = np.average(np.where(known, y, guess), weights=everyone)
    offset = mean_of_everyone - np.average(np.where(known, y, eligible_guess), weights=eligible)
    curve = BiasCurve(
        Tilt(variance),
        study.regression.spread,
        float(missing.sum()),
        float(missing @ (1 - follow_up.answering)),
        float(offset),
    )
    if study.model.family != "bernoulli":
        return curve
    chances = np.quantile(prediction, _NODES, weights=missing, method="inverted_cdf")
    log_odds = special.logit(np.clip(chances, 1e-4, 1 - 1e-4))
    return replace(curve, tilt=Tilt(variance, log_odds), limits=(0.0, 1.0))
