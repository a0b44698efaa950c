"""A posterior for each mean and for its bias under MAR, from the design-based estimates.

The tipping points of the test and of the estimate, as a psi of those who did not answer.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.analysis.each_outcome import Outcomes, names_in, provisional
from bayes_mnar.analysis.estimates.bias_model import BiasData
from bayes_mnar.analysis.hypothesis.mnar_test import MnarTest, mnar_test
from bayes_mnar.analysis.phases import follow_up_of
from bayes_mnar.bayes.bias import CENTRED, BiasModel
from bayes_mnar.bayes.compat import pymc_session
from bayes_mnar.display import Result, format_number
from bayes_mnar.errors import MnarError, format_list, warn
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.limits import require_proportion, require_whole_number
from bayes_mnar.model.priors import EMPIRICAL_NU, EMPIRICAL_SCALE
from bayes_mnar.model.selection import mean_in_words
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import make_rng
from bayes_mnar.plots.estimates import plot_biases, plot_posteriors

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class TippingPoints(Result):
    """The psi nearest to 0 at which each outcome's test, and its estimate, would turn."""

    table: pd.DataFrame
    notes: tuple[str, ...] = ()

    @property
    def title(self) -> str:
        return "Tipping points, in log odds of not answering the follow-up per unit of the outcome"

    def to_frame(self) -> pd.DataFrame:
        return self.table.copy()

    def brief(self) -> pd.DataFrame:
        return self.table.round({"probability": 3})

    def conclusion(self) -> str:
        text = "No psi in the range searched changes a conclusion."
        if self.table["psi"].notna().any():
            row = self.table.iloc[int(np.nanargmin(self.table["per_sd"].abs()))]
            outcome, what = row.name
            text = (
                f"The first to turn is the {what} of {outcome}, if one residual standard deviation "
                f"more of it multiplies the odds of not answering by {np.exp(row['per_sd']):.3g}."
            )
        return (
            f"{text} The test turns where its verdict changes. The estimate turns where an end of "
            "its design-based interval reaches a value that you state, or else where the interval "
            "of its bias reaches 0. The probability is that of a psi beyond the point, on the same "
            "side, under the empirical prior."
        )


def tipping_points(data: BiasData, value: Any) -> TippingPoints:
    """See `PosteriorEstimates.tipping_point`."""
    if data.all_answered:
        raise MnarError("Every contact answered, so the results assume nothing about that.")
    rows, notes = {}, list[str]()
    goals = data.by_outcome(value, None)
    for (name, curve), bias, goal in zip(data.curves.items(), data.bias, goals, strict=True):
        if goal is not None and not (isinstance(goal, Real) and np.isfinite(float(goal))):
            raise MnarError(f"The value to reach must be a number, not {goal!r}.")
        if not curve.unanswered:
            continue
        own, seen = data.design_based.of(name).table.iloc[0], curve.psi(np.array(bias))
        ends = own[["bias_low", "bias_high"]] if goal is None else goal - own[["low", "high"]]
        # The test takes delta off psi. That is a shift of all the missing units' outcomes.
        of_test = curve.tilt(seen - _deltas(data, name, notes)) - curve.tilt(seen)
        for what, shifts in {"test": curve.missing * of_test, "estimate": ends.to_numpy()}.items():
            points = curve.tilt.inverse(curve.tilt(seen) + shifts / curve.unanswered, np.nan) - seen
            psi = min(points[np.isfinite(points)], key=abs, default=np.nan)
            size = psi * curve.spread
            rows[name, what] = {
                "value": np.nan if what == "test" else own["mar"] if goal is None else goal,
                "psi": psi,
                "per_sd": size,
                "probability": special.stdtr(EMPIRICAL_NU, -abs(size) / EMPIRICAL_SCALE),
            }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["outcome", "result"])
    if table["psi"].hasnans:
        notes.append("An empty row has no tipping point in the range searched.")
    if len(data.follow_up.outcomes) > 1:
        notes.append("Each outcome's test is its own, with no allowance for the other outcomes.")
    return TippingPoints(table, tuple(notes))


def _deltas(data: BiasData, name: str, notes: list[str]) -> Any:
    """The slopes of the log probability of answering at which one outcome's test turns."""
    try:
        test = mnar_test(data.follow_up.of(name))
        assert isinstance(test, MnarTest)
        found = test.tipping_point()
    except MnarError as error:
        notes.append(warn(f"The test of {name!r} has no tipping point. {error}"))
        return np.zeros(0)
    notes += found.notes
    return np.array([delta for delta in (found.lower, found.upper) if delta is not None])


NEGLIGIBLE = 0.05
"""By default a bias is negligible within this share of the known outcomes' standard deviation."""
_CONFLICT = 3.0


@dataclass(frozen=True, eq=False, repr=False)
class PosteriorEstimates(Result):
    """The posterior of each outcome's mean, and of the bias of its answer under MAR."""

    data: BiasData
    model: BiasModel
    draws: dict[str, Floats]
    within: Floats
    """The size up to which each outcome's bias is negligible."""
    notes: tuple[str, ...] = ()

    @property
    def outcomes(self) -> tuple[str, ...]:
        """Their names, with any that have no posterior."""
        return self.data.design_based.outcomes

    @property
    def level(self) -> float:
        """The probability of each interval."""
        return self.data.design_based.level

    @cached_property
    def idata(self) -> Any:
        """The draws of `mean`, `bias`, `psi`, `psi_unanswered` and any shared `scale`."""
        return self.model.inference_data(self.draws)

    @cached_property
    def pymc_model(self) -> Any:
        """The `pm.Model` whose posterior was drawn."""
        with pymc_session():
            from bayes_mnar.bayes.models.bias_pymc import pymc_model

            return pymc_model(self.model)

    @cached_property
    def table(self) -> pd.DataFrame:
        """The figures by outcome."""
        mean, bias, tail = self.draws["mean"], self.draws["bias"], (1 - self.level) / 2
        columns = {"estimate": mean.mean(axis=0), "sd": mean.std(axis=0)}
        columns["low"], columns["high"] = np.quantile(mean, [tail, 1 - tail], axis=0)
        columns["design_based"] = self.model.estimate
        columns["mar"], columns["bias"] = self.model.estimate + self.model.bias, bias.mean(axis=0)
        columns["bias_low"], columns["bias_high"] = np.quantile(bias, [tail, 1 - tail], axis=0)
        columns["within"] = self.within
        columns["negligible"] = np.mean(np.abs(bias) <= self.within, axis=0)
        columns["psi"] = np.median(self.draws["psi"], axis=0)
        return pd.DataFrame(columns, list(self.model.curves)).reindex(list(self.outcomes))

    def tipping_point(self, value: float | Mapping[str, float] | None = None) -> TippingPoints:
        """The psi of those who did not answer at which the test and the estimate would turn.

        Parameters
        ----------
        value : float or dict, optional
            The value that an end of the design-based interval is to reach, or one by outcome.
            By default the interval of the bias is to reach 0. That allows for the error which the
            answer under missing at random shares with the estimate, and a stated value does not.

        Returns
        -------
        TippingPoints
            For each outcome and each of the two, `psi` in log odds of not answering per unit of
            the outcome, the same `per_sd`, and the empirical prior's `probability` beyond it.
        """
        return tipping_points(self.data, value)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The posterior beside the design-based estimate, or of several outcomes their biases."""
        if len(self.outcomes) > 1:
            return plot_biases(self.table, spreads(self.data), self.level, ax)
        rows, found = self.table.set_axis(["posterior"]), self.data.design_based
        return plot_posteriors(rows, found.table.iloc[0], self.outcomes[0], ax)

    @property
    def _first(self) -> str:
        study = self.data.design_based.phases.study
        return mean_in_words(study.model, study.value_labels)

    @property
    def title(self) -> str:
        count = len(self.outcomes)
        what = f"means of {count} outcomes" if count > 1 else self._first
        share = self.data.design_based.covered.mean()
        what += f" ({share:.0%} of the units)" * bool(share < 1)
        title = f"Posterior of the {what}, with {100 * self.level:g}% intervals"
        return provisional(title, self.notes)

    def to_frame(self) -> pd.DataFrame:
        labels = self.outcomes if len(self.outcomes) > 1 else ["mean"]
        return self.table.set_axis(pd.Index(labels, name="quantity"))

    def brief(self) -> pd.DataFrame:
        table = self.to_frame().drop(columns=["sd", "bias_low", "bias_high", "psi"])
        return table.round({"negligible": 2})

    def conclusion(self) -> str:
        return " ".join([self._headline(), self._priors()])

    def _headline(self) -> str:
        if len(self.outcomes) > 1:
            chances = self.table["negligible"].dropna()
            text = (
                f"For {np.sum(chances >= 0.95)} of the {len(chances)} means, the bias under "
                "missing at random is negligible with a probability of at least 0.95."
            )
            if len(large := chances.index[chances < 0.5]):
                text += f" It is more likely than not to matter for {format_list(large)}."
            return f"{text} A bias counts as negligible up to the size in the column within."
        row, chance = self.table.iloc[0].map(format_number), self.table["negligible"].iloc[0]
        words = "over 0.99" if chance > 0.99 else "under 0.01" if chance < 0.01 else f"{chance:.2f}"
        return (
            f"The {self._first} is {row['estimate']} ({row['low']} to {row['high']}). "
            f"The answer under missing at random has a bias of {row['bias']} ({row['bias_low']} to "
            f"{row['bias_high']}), which is within {row['within']} of 0 with probability {words}."
        )

    def _priors(self) -> str:
        text = f"The prior on psi is {_described(self.model.priors)}."
        text += " The outcomes share its scale." * bool(self.model.sharing)
        if self.data.all_answered:
            text += " Every contact answered." * any(self.model.unanswered)
        elif any(self.model.unanswered):
            text += f" That of not answering the follow-up is {_described(self.model.unanswered)}."
        return f"{text} Publish the design-based estimate beside this, since it needs no prior."


def _described(beliefs: tuple[Any, ...]) -> str:
    if len(set(beliefs)) > 1:
        return "as given for each outcome"
    if beliefs[0] == CENTRED:
        return "the empirical one, centred on the psi that was found"
    return "the empirical one" if isinstance(beliefs[0], str) else repr(beliefs[0])


def spreads(data: BiasData) -> pd.Series:
    """The standard deviation of each outcome's known values."""
    own = {part.outcome: part.spread for part in data.design_based.parts}
    return pd.Series({name: own[name] for name in data.curves})


def posterior_estimate(
    plan: Plan | FollowUp,
    recovered: pd.DataFrame | pd.Series | None = None,
    *,
    prior: Any = "empirical",
    unanswered: Any = None,
    negligible: float | Mapping[str, float] | None = None,
    outcomes: Outcomes = None,
    data: pd.DataFrame | None = None,
    level: float = 0.95,
    seed: int | None = None,
) -> PosteriorEstimates:
    """Combine the design-based estimate of each mean with a prior on its bias under MAR.

    The likelihood is that of `estimate`, so it allows for surveys and waves. A small follow-up's
    correction is drawn towards none, and a large one's is left as it is.

    Parameters
    ----------
    plan : Plan or FollowUp
        A plan, or a follow-up from `Plan.record` or `external_follow_up`.
    recovered : pandas.DataFrame, optional
        For a plan, the id and outcome columns.
    prior : "empirical", Prior or dict, default "empirical"
        For psi as the follow-up sees it: the log odds of being missing, per unit of the outcome,
        between the respondents and those who would answer a follow-up. Outcomes with the
        empirical prior share its scale. A dict gives priors by outcome, and the rest the empirical.
    unanswered : "empirical", "centred", Prior or dict, optional
        For the log odds that a contact does not answer, per unit of the outcome. No data estimate
        it. "centred" is the empirical prior, moved to the psi that was found. The default fixes
        it at 0, as `estimate` does. Outcomes that a dict does not name get the empirical prior.
    negligible : float or dict, optional
        The largest bias that does not matter, in the outcome's units. The default is 0.05
        standard deviations of the known outcomes.
    outcomes, data : optional
        As in `estimate`.
    level : float, default 0.95
        The probability of the intervals.
    seed : int, optional
        The default is the plan's, so the same follow-up always gives the same figures.

    Returns
    -------
    PosteriorEstimates
        A row for each outcome, with the posterior mean `estimate`, `sd`, `low` and `high`, the
        answers `design_based` and under `mar`, the latter's `bias`, and the probability that this
        is `negligible`. The draws are in `idata`, and the model in `pymc_model`.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> truth = bm.load_scenario("example1")
    >>> data, complete = truth.generate(seed=1)
    >>> plan = bm.draw_plan(bm.Region({}), data, model=truth.model, c1=0.4, id="id", seed=1)
    >>> recovered = complete.loc[plan.contacts.index, ["id", "y"]]
    >>> row = bm.posterior_estimate(plan, recovered).to_frame().loc["mean"]
    >>> bool(abs(row["estimate"] - row["mar"]) < abs(row["design_based"] - row["mar"]))
    True
    """
    follow_up = follow_up_of(plan, recovered, data)
    if outcomes is not None:
        follow_up = follow_up.with_outcomes(names_in("outcomes", outcomes))
    found = BiasData.of(follow_up, require_proportion("level", level))
    model = found.model(prior, unanswered)
    return posterior_of(found, model, found.notes_under([model]), negligible, seed)


def posterior_of(
    data: BiasData, model: BiasModel, notes: list[str], negligible: Any = None, seed: Any = None
) -> PosteriorEstimates:
    """Draw the posterior, and warn where it contradicts the follow-up."""
    within = NEGLIGIBLE * spreads(data).to_numpy()
    for k, size in enumerate(data.by_outcome(negligible, None)):
        if size is not None and not (isinstance(size, Real) and 0 < float(size) < np.inf):
            raise MnarError(f"negligible= takes a positive size of bias, not {size!r}.")
        within[k] = size or within[k]
    seed = (
        data.follow_up.seed or 0 if seed is None else require_whole_number("seed", seed, minimum=0)
    )
    draws = model.draw(make_rng(seed, "posterior estimate"))
    middle = np.median(draws["psi"], axis=0)
    seen = [curve.bias(psi) for curve, psi in zip(model.curves.values(), middle, strict=True)]
    apart = np.abs(model.bias - seen) / np.sqrt(np.diag(model.bias_covariance))
    if far := [name for name, gap in zip(model.curves, apart, strict=True) if gap > _CONFLICT]:
        text = (
            f"The prior conflicts with the follow-up of {format_list(far)}: the posterior lies over "
            f"{_CONFLICT:g} standard errors from the bias that was found. Check the prior's units, "
            "or rely on the design-based estimate."
        )
        notes = [*notes, warn(text)]
    # Draws of any law with light tails have a standard deviation of about a quarter of this range.
    ranges = np.ptp(np.quantile(draws["mean"], [0.025, 0.975], axis=0), axis=0)
    if wild := list(compress(model.curves, draws["mean"].std(axis=0) > 0.6 * ranges)):
        text = (
            f"A few extreme draws decide the posterior's mean and sd for {format_list(wild)}, as under "
            "a Cauchy prior for those who did not answer. The interval is sound. Quote it with "
            "the median of the draws in idata, or use a prior with lighter tails."
        )
        notes = [*notes, warn(text)]
    return PosteriorEstimates(data, model, draws, within, tuple(notes))
