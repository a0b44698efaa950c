"""A paragraph on a follow-up's methods, to be pasted into a paper."""

import platform
import re
from importlib import metadata

import numpy as np

from bayes_mnar.analysis.response_rates import STAGES, Response
from bayes_mnar.analysis.wave_information import has_looks
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.model import formula as formulas
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.names import quote_column
from bayes_mnar.notes import Kind, as_note
from bayes_mnar.report.findings import Findings
from bayes_mnar.report.page import Section, joined, percent
from bayes_mnar.report.sections import survey_in_words
from bayes_mnar.version import __version__

_TESTS = {"lrt": "likelihood ratio test", "score": "score test"}
_SPENDING = {"linear": "linear", "obrien-fleming": "O'Brien-Fleming-type", "pocock": "Pocock-type"}


def methods(found: Findings, response: Response) -> Section:
    """The paragraph, and the works that it cites."""
    done = found.follow_up
    sentences = [*_fieldwork(done, response), *_test(found), *_estimates(found), _software(done)]
    paragraph = " ".join(filter(None, sentences))
    works = {
        "AAPOR": "AAPOR (2023). Standard Definitions: Final Dispositions of Case Codes and Outcome "
        "Rates for Surveys, 10th edition.",
        "Hansen": "Hansen and Hurwitz (1946). The problem of non-response in sample surveys. "
        "Journal of the American Statistical Association 41.",
        "DeMets": "Lan and DeMets (1983). Discrete sequential boundaries for clinical trials. "
        "Biometrika 70.",
        "Noonan": "Noonan, Adediran, Mitra and Biedermann. An integrated approach to test for "
        "missing not at random.",
        "Schouten": "Schouten, Cobben and Bethlehem (2009). Indicators for the representativeness "
        "of survey response. Survey Methodology 35.",
    }
    cited = [work for author, work in works.items() if author in paragraph]
    return Section("Methods, for a paper").text(paragraph).items(cited)


def _fieldwork(done: FollowUp, response: Response) -> list[str]:
    chances, sought = done.probability[done.sought], done.sought.sum()
    how = "at random with known, unequal probabilities"
    if not np.ptp(chances[chances > 0]):
        how = "at random with equal probabilities"
    how += ", in whole clusters" * done.whole_clusters + f", in {done.wave} waves" * (done.wave > 1)
    if not chances.all():
        how += f", from the {np.count_nonzero(chances):,} of them that the design covered"
    drawn = f"We followed up {done.approached.sum():,} of them, drawn {how}."
    if done.approached.sum() == sought:
        drawn = "We followed up all of them."
    elif done.share is not None:
        drawn += " That number follows from the share drawn, as the list of contacts was not kept."
    others = {
        "proved ineligible": np.sum(done.ineligible & done.approached),
        "were still pending": done.pending.sum(),
    }
    came = [f"{done.recovered.sum():,} answered", *(f"{n:,} {k}" for k, n in others.items() if n)]
    rates = response.rates().xs("weighted", level=1)
    name = "RR1" if np.allclose(rates["RR1"], rates["RR2"]) else response.rate
    lacked = "did not respond" if done.study.sample.responded else "lacked an outcome"
    return [
        f"Of {len(done.study):,} units, {sought:,} {lacked} at first.",
        drawn,
        f"Of these, {joined(came)}.",
        f"The weighted response rate (AAPOR 2023, {name}) was {percent(rates.at[STAGES[0], name])} "
        f"before the follow-up and {percent(rates.at[STAGES[2], name])} after it.",
        "R-indicators (Schouten et al. 2009) come from logistic models of response on the "
        "covariates." * (not done.study.frame.columns.empty),
    ]


def _test(found: Findings) -> list[str]:
    done, test = found.follow_up, found.test
    if test is None:
        return ["Whether the outcomes were missing at random could not be tested."]
    tested = found.table.index[found.table["pvalue"].notna()]
    covariates = dict.fromkeys(name for one in found.models.values() for name in one.covariates)
    unplanned = any(as_note(note).kind == Kind.UNPLANNED for note in found.notes)
    doubts = joined(dict.fromkeys(doubt.kind for doubt in test.doubts))
    links = joined(dict.fromkeys(model.link for model in found.models.values()), "or")
    further = dict.fromkeys(
        formulas.source(term)
        for model in found.models.values()
        for term in model.mechanism_terms
        if term.degree and formulas.source(term) not in _main_effects(model)
        if not re.fullmatch(r"C\([^()]*\)", str(term))
    )
    return [
        f"We tested whether {joined(tested)} {'were' if len(tested) > 1 else 'was'} missing at "
        f"random by comparing the recovered units with the respondents (Noonan et al.), with a "
        f"{_TESTS[test.method]} in a {links} model of being missing"
        + f" that allowed for {joined(covariates)}" * bool(covariates)
        + ".",
        f"Beside main effects, that model had the terms {joined(further)}." * bool(further),
        "Not every outcome was planned before the follow-up." * unplanned,
        "The p-values were adjusted for the outcomes by stepping down from the largest statistic, "
        "allowing for their correlation." * (len(tested) > 1),
        f"The test and the intervals allow for a look after each planned wave, with a "
        f"{_SPENDING[done.spending]} spending function (Lan and DeMets 1983)." * has_looks(done),
        f"Missing at random was {'not ' * (not test.rejected)}rejected at the {test.alpha:.3g} "
        f"level{' only if the unplanned waves are ignored' * test.evidence.rests_on_unplanned} "
        f"({test.evidence.stated}).",
        f"Waves were added to those planned, which raised the chance of a false alarm to "
        f"{test.false_alarm:.3f}." * bool(test.evidence.unplanned()),
        f"Checks put the test's level in doubt ({doubts})." * bool(doubts),
    ]


def _main_effects(model: SelectionModel) -> set[str]:
    """Return the outcome and the covariates, as a formula writes them."""
    return {model.response, *map(quote_column, (model.outcome, *model.covariates))}


def _estimates(found: Findings) -> list[str]:
    if (estimates := found.estimates) is None:
        return []
    done, raked = found.follow_up, [margin.name for margin in estimates.phases.margins]
    planned = joined(part.target for part in found.regressions)
    return [
        "Means were estimated by double sampling (Hansen and Hurwitz 1946), with each recovered "
        "unit weighted by the inverse of its chance of being recovered, and a regression on the "
        "covariates for precision. The bias is the estimate under missing at random less this one.",
        f"The planned analysis, {planned}, was fitted to the same completed values, with sandwich "
        "standard errors." * bool(planned),
        "Contacts who did not answer were taken to be missing at random among the contacts, given "
        "the covariates." * bool(done.unanswered),
        "Items that respondents skipped were taken to be missing at random among the "
        "respondents." * any(study.skipped.any() for study in done.studies),
        *_eligibility(done),
        f"The estimates cover only the {estimates.covered.sum():,} units that could have been "
        "recovered, had they been missing." * (not estimates.covered.all()),
        f"The weights were raked to the population's totals of {joined(raked)}." * bool(raked),
        f"The analysis allows for {survey_in_words(done.study)}." * bool(done.study.model.survey),
    ]


def _eligibility(follow_up: FollowUp) -> list[str]:
    if not follow_up.ineligible.any():
        return []
    sentences = ["The estimates are for the eligible units."]
    if follow_up.has_unknown_eligibility:
        sentences.append(
            "Contacts who were not reached were taken to be eligible at the rate seen among those "
            "who were, given the covariates."
        )
    return sentences


def _software(done: FollowUp) -> str:
    libraries = ", ".join(f"{n} {metadata.version(n)}" for n in ("numpy", "scipy", "pandas"))
    text = (
        f"The analysis used bayes-mnar {__version__} (Python {platform.python_version()}, "
        f"{libraries})"
    )
    if (plan := done.plan) is not None:
        version = plan.versions["bayes-mnar"]
        return f"{text}. The contacts were drawn by version {version} with the seed {plan.seed}."
    if len(done.order):
        return f"{text}, with the seed {done.seed} for its subsample of respondents."
    return f"{text}. It did not draw the contacts, and its test needs no seed."
