"""Who answered at each stage: AAPOR's response rates, the covariates' means and the R-indicator.

References
----------
AAPOR (2023), *Standard Definitions*, 10th edition.

Schouten, Cobben and Bethlehem (2009), "Indicators for the representativeness of survey response",
Survey Methodology 35(1).
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_mnar.analysis.phases import Phases
from bayes_mnar.data import columns
from bayes_mnar.design.favoured import grouped
from bayes_mnar.estimators.double_sample import scaled
from bayes_mnar.estimators.response_models import fitted_chances
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.files.dispositions import Status
from bayes_mnar.frames import NOT_RECORDED
from bayes_mnar.numerics.compiled import Flags, Floats, Integers

STAGES = ("stage one", "the contacts alone", "both stages")
_MOST_CODES = 60


class Disposition(IntEnum):
    """AAPOR's classes of cases."""

    COMPLETE = 0
    PARTIAL = 1
    REFUSAL = 2
    NON_CONTACT = 3
    UNKNOWN = 4
    INELIGIBLE = 5


def aapor_rates(counts: Floats) -> dict[str, float]:
    """Response rates 1 to 4 from the count of each `Disposition`.

    The share of the unknown cases that is eligible is taken to be that of the known ones.
    """
    complete, partial, refusal, non_contact, unknown, ineligible = counts
    eligible = complete + partial + refusal + non_contact
    with np.errstate(invalid="ignore"):
        share = eligible / (eligible + ineligible) if ineligible else 1.0
        bases = np.array([eligible + unknown, eligible + share * unknown])
        rates = np.array([complete, complete + partial]) / bases[:, None]
    return dict(zip(("RR1", "RR2", "RR3", "RR4"), rates.ravel(), strict=True))


@dataclass(frozen=True, eq=False)
class Response:
    """The response to a study and to its follow-up."""

    follow_up: FollowUp

    @cached_property
    def _phases(self) -> Phases:
        return Phases(self.follow_up.study, self.follow_up, self.follow_up.data)

    @property
    def rate(self) -> str:
        """The rate to quote. A respondent who skipped an item counts, if it is not followed up."""
        return "RR2" if self.follow_up.study.sample.responded else "RR1"

    @cached_property
    def first(self) -> Integers:
        """Each unit's disposition at stage one, with any reason for its nonresponse."""
        done, sample = self.follow_up, self.follow_up.study.sample
        # A status that was recorded before a unit was drawn is not of the follow-up.
        statuses = np.where(done.contacted, done.answers.before_draw, done.answers.codes)
        if sample.statuses is not None:
            statuses = np.where(sample.statuses > 0, sample.statuses, statuses)
        reasons = np.select(
            [statuses == Status.REFUSED, statuses == Status.NO_CONTACT],
            [Disposition.REFUSAL, Disposition.NON_CONTACT],
            Disposition.UNKNOWN,
        )
        gave = np.array([~study.missing for study in self.follow_up.studies])
        took_part = ~sample.contactable if sample.responded else gave.any(axis=0)
        answer = np.where(gave.all(axis=0), Disposition.COMPLETE, Disposition.PARTIAL)
        return np.where(took_part, answer, reasons)

    @cached_property
    def second(self) -> Integers:
        """What came of each contact."""
        done = self.follow_up
        lacks = np.any([study.missing & np.isnan(values) for study, values in done.parts], axis=0)
        cases = {
            Disposition.COMPLETE: done.recovered & ~lacks,
            Disposition.PARTIAL: done.recovered | (done.answers.codes == Status.ANSWERED),
            Disposition.REFUSAL: done.answers.codes == Status.REFUSED,
            Disposition.NON_CONTACT: done.answers.codes == Status.NO_CONTACT,
            Disposition.INELIGIBLE: done.ineligible,
        }
        return np.select(list(cases.values()), list(cases), Disposition.UNKNOWN)

    @cached_property
    def final(self) -> Integers:
        """Each unit's disposition after both stages. A refusal takes no earlier answer away."""
        done = self.follow_up
        best = np.minimum(self.first, self.second)
        final = np.where(done.approached, best, self.first)
        return np.where(done.answers.codes == Status.INELIGIBLE, Disposition.INELIGIBLE, final)

    def _standing(self, inside: Flags) -> Floats:
        """Weights under which a group's contacts stand for all its units that had a chance."""
        done, base = self.follow_up, self._phases.weights
        weights, pool = base * inside, inside & done.sought & (done.approach > 0) & ~done.lost
        # The reasons for nonresponse may be known only for the units that were not drawn.
        kinds = np.minimum(self.first, Disposition.REFUSAL)
        for kind in np.unique(kinds[pool]):
            alike = pool & (kinds == kind)
            drawn = alike & (done.approached if done.share is None else done.recovered)
            raised, total, rest = (
                base[drawn] / done.approach[drawn],
                base[alike].sum(),
                alike & ~drawn,
            )
            if not raised.sum():
                continue
            # Without the list of contacts, those who answered stand for their known multiple.
            taken = total if done.share is None or not rest.any() else min(raised.sum(), total)
            weights[drawn] = raised * taken / raised.sum()
            weights[rest] *= (total - taken) / (base[rest].sum() or 1.0)
        return weights

    def counts(self, inside: Flags | None = None) -> pd.DataFrame:
        """The cases of each disposition, by stage, unweighted and weighted.

        The screened-out units count in the whole study, and in no group `inside` it.
        """
        done, is_whole_study = self.follow_up, inside is None
        inside = np.ones(len(done.study), bool) if inside is None else inside
        standing, contacts = self._standing(inside), inside & done.approached
        sampled = contacts if done.share is None else inside & done.sought & (done.approach > 0)
        stages = (
            (self.first, inside, self._phases.weights * inside),
            (np.where(contacts, self.second, Disposition.UNKNOWN), contacts, standing * sampled),
            (self.final, inside, standing),
        )
        rows = {
            (stage, weighting): np.bincount(codes, np.asarray(mass, float), len(Disposition))
            for stage, (codes, *masses) in zip(STAGES, stages, strict=True)
            for weighting, mass in zip(("unweighted", "weighted"), masses, strict=True)
        }
        table = pd.DataFrame(rows, [kind.name.lower() for kind in Disposition]).T
        if is_whole_study:
            for stage in (STAGES[0], STAGES[2]):
                table.loc[(stage, "unweighted"), "ineligible"] += (
                    done.study.sample.screened_out.size
                )
                table.loc[(stage, "weighted"), "ineligible"] += self._screened_out_weight
        return table.rename_axis(["stage", "weighting"])

    @property
    def _screened_out_weight(self) -> float:
        """If their weights were not read, the screened-out units have the mean of the others'."""
        size, weight, _ = self.follow_up.study.sample.screened_out
        return size * float(self._phases.weights.mean()) if weight is None else weight

    def rates(self, inside: Flags | None = None) -> pd.DataFrame:
        """AAPOR's response rates of those cases."""
        counts = self.counts(inside)
        return pd.DataFrame(map(aapor_rates, counts.to_numpy()), counts.index)

    def by_group(self, names: list[str]) -> pd.DataFrame:
        """The `rate` in each level or fifth of each of these columns."""
        done, rows = self.follow_up, {}
        for name, column in self._phases.columns(names).items():
            if name not in done.study.frame:  # A few distinct numbers are taken to be codes.
                column = pd.Series(
                    columns.covariate(column, categorical=column.nunique() <= _MOST_CODES)
                )
            codes, labels = grouped(column, np.ones(len(column)))
            for code in np.unique(codes):
                rates = self.rates(inside := codes == code)[self.rate]
                rows[name, labels[code].removeprefix("= ")] = {
                    "units": inside.sum(),
                    "contacts": np.sum(inside & done.approached) if done.share is None else np.nan,
                    "recovered": np.sum(inside & done.recovered),
                    **{f"{stage}, {how}": rate for (stage, how), rate in rates.items()},
                }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["covariate", "group"])

    @cached_property
    def _covariates(self) -> dict[tuple[str, str], Floats]:
        """Each numeric covariate, and the indicator of each category."""
        rows: dict[tuple[str, str], Floats] = {}
        for name, column in self.follow_up.study.frame.items():
            if isinstance(column.dtype, pd.CategoricalDtype):
                present = column.cat.remove_unused_categories().cat.categories
                rows |= {(name, f"share {k}"): (column == k).to_numpy(float) for k in present}
                continue
            values = column.to_numpy(float)
            rows[name, "share 1" if column.dropna().isin((0, 1)).all() else "mean"] = values
            if column.hasnans:
                rows[name, f"share {NOT_RECORDED}"] = 1.0 * np.isnan(values)
        return rows

    def _answered(self, codes: Integers) -> Flags:
        return codes <= (Disposition.PARTIAL if self.rate == "RR2" else Disposition.COMPLETE)

    def comparison(self) -> pd.DataFrame:
        """The covariates' weighted means in each group, and the respondents' standardised gap."""
        base, first = self._phases.weights, self._answered(self.first)
        standing = self._standing(np.ones(len(base), bool))
        groups = {
            "whole sample": base,
            "respondents": base * first,
            "non-respondents": base * ~first,
            "recovered": standing * self.follow_up.recovered,
            "both stages": standing * self._answered(self.final),
        }
        masses, rows = np.array(list(groups.values())), {}
        for key, values in self._covariates.items():
            known = ~np.isnan(values)
            with np.errstate(invalid="ignore", divide="ignore"):
                means = masses[:, known] @ values[known] / masses[:, known].sum(axis=1)
                spread = np.sqrt(np.average((values[known] - means[0]) ** 2, weights=base[known]))
                rows[key] = [*means, (means[1] - means[0]) / spread]
        table = pd.DataFrame(rows, [*groups, "standardised difference"]).T
        return table.rename_axis(["covariate", "figure"])

    def r_indicators(self) -> pd.DataFrame:
        """1 less twice the standard deviation of the chances of response, before and after."""
        done, base = self.follow_up, self._phases.weights
        terms = np.array(
            [np.where(np.isnan(x), np.nanmean(x), x) for x in self._covariates.values()]
        )
        terms = np.vstack([np.ones(len(base)), scaled(terms)])
        before = fitted_chances(terms, self._answered(self.first), base / base.mean())
        after = before + (1 - before) * (done.probability > 0) * done.answering
        rows = {}
        for stage, chances in ((STAGES[0], before), (STAGES[2], after)):
            mean = np.average(chances, weights=base)
            variance = np.average((chances - mean) ** 2, weights=base) * len(base) / (len(base) - 1)
            rows[stage] = [1 - 2 * np.sqrt(variance), np.sqrt(variance) / mean]
        return pd.DataFrame(rows, ["R-indicator", "coefficient of variation"]).T.rename_axis(
            "stage"
        )
