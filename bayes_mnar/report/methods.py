"""The nonresponse report's methods: a short paragraph, and a full text to paste into a paper."""

import re
from collections.abc import Iterable

import numpy as np

from bayes_mnar.analysis.hypothesis.study_verdict import Verdict
from bayes_mnar.analysis.phases import Phases
from bayes_mnar.analysis.response_rates import STAGES, ResponseAnalysis
from bayes_mnar.analysis.wave_information import has_looks
from bayes_mnar.fieldwork.follow_up import FollowUp
from bayes_mnar.model import formula as formulas
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.names import quote_column
from bayes_mnar.notes import Kind, as_note
from bayes_mnar.report.findings import Findings
from bayes_mnar.report.labels import Labels
from bayes_mnar.report.page import Section, format_percent, join_names
from bayes_mnar.report.regressions import describe_regressions
from bayes_mnar.report.sections import get_survey_features
from bayes_mnar.version import __version__

_TEST_NAMES = {"lrt": "likelihood ratio test", "score": "score test"}
_SPENDING_NAMES = {
    "linear": "linear",
    "obrien-fleming": "O'Brien-Fleming-type",
    "pocock": "Pocock-type",
}
_CATEGORICAL_MAIN_EFFECT = re.compile(r"C\([^()]*\)")
_DECIMAL_NUMBER = re.compile(r"\d\.\d")

_AAPOR = (
    "AAPOR (2023). Standard Definitions: Final Dispositions of Case Codes and Outcome Rates for "
    "Surveys, 10th edition."
)
_HANSEN_AND_HURWITZ = (
    "Hansen and Hurwitz (1946). The problem of non-response in sample surveys. Journal of the "
    "American Statistical Association 41."
)
_LAN_AND_DEMETS = (
    "Lan and DeMets (1983). Discrete sequential boundaries for clinical trials. Biometrika 70."
)
_NOONAN_ET_AL = (
    "Noonan, Adediran, Mitra and Biedermann. An integrated approach to test for missing not at "
    "random."
)
_SCHOUTEN_ET_AL = (
    "Schouten, Cobben and Bethlehem (2009). Indicators for the representativeness of survey "
    "response. Survey Methodology 35."
)


def build_short_methods_section(findings: Findings) -> Section:
    """Write the main part's paragraph on methods."""
    follow_up = findings.follow_up
    labels = findings.labels
    sentences = []
    if len(follow_up.study.frame.columns):
        covariates = labels.join(follow_up.study.frame, max_names=8)
        sentences.append(f"The known characteristics are {covariates}.")
    else:
        sentences.append("No known characteristics were used, so the adjustment has no effect.")
    sentences.append(
        "The corrected estimates use double sampling: each nonrespondent who answered the "
        "follow-up is weighted by the inverse of the probability of being selected and answering."
    )
    if findings.test is not None:
        sentences.append(
            "The test compares their answers with those of respondents who have the same "
            f"characteristics, at the {100 * findings.test.alpha:.3g}% significance level."
        )
        allowances = []
        if len(findings.table) > 1:
            allowances.append("the number of comparisons")
        if has_looks(follow_up):
            allowances.append("the analysis after each planned wave")
        if allowances:
            sentences.append(f"It allows for {join_names(allowances)}.")
    if findings.estimates is not None:
        sentences += describe_weighting(findings.estimates.phases, labels)
    sentences.append("The appendix gives the methods in full, with references.")
    return Section("Methods").add_text(" ".join(sentences))


def describe_weighting(phases: Phases, labels: Labels) -> list[str]:
    """Return the sentences on raking and on the survey's design, if there are any."""
    sentences = []
    if phases.margins:
        raked = labels.join(margin.name for margin in phases.margins)
        sentences.append(f"The weights were raked to the population's totals of {raked}.")
    survey = phases.study.model.survey
    if survey is not None:
        sentences.append(f"The analysis allows for {join_names(get_survey_features(survey))}.")
    return sentences


def describe_interim_analyses(follow_up: FollowUp) -> list[str]:
    """Return the sentence on what allows for the analysis after each wave, if there were waves."""
    if not has_looks(follow_up):
        return []
    subject = "The test and the intervals allow"
    if follow_up.stops_for_precision:
        subject = "The waves were planned to stop for precision, so only the test allows"
    return [
        f"{subject} for an interim analysis after each planned wave, with the "
        f"{_SPENDING_NAMES[follow_up.spending]} spending function (Lan and DeMets 1983)."
    ]


def build_methods_section(findings: Findings, response: ResponseAnalysis) -> Section:
    """Write the appendix's paragraphs, and list the works that they cite."""
    follow_up = findings.follow_up
    paragraphs = [
        [*_describe_sampling(follow_up, findings.labels), *_describe_response(follow_up, response)],
        _describe_test(findings),
        [*_describe_estimates(findings), describe_software(follow_up)],
    ]
    section = Section("Methods in full")
    for sentences in paragraphs:
        section.add_text(" ".join(sentences))
    return section.add_list(_list_references(findings))


def _list_references(findings: Findings) -> list[str]:
    """Return the works that the paragraph cites, in alphabetical order."""
    references = [_AAPOR]
    if findings.estimates is not None:
        references.append(_HANSEN_AND_HURWITZ)
    if findings.test is not None:
        if has_looks(findings.follow_up):
            references.append(_LAN_AND_DEMETS)
        references.append(_NOONAN_ET_AL)
    if not findings.follow_up.study.frame.columns.empty:
        references.append(_SCHOUTEN_ET_AL)
    return references


def _describe_sampling(follow_up: FollowUp, labels: Labels) -> list[str]:
    """Return the sentences on how many units were missing, and how the contacts were drawn."""
    n_missing = follow_up.sought.sum()
    n_contacts = follow_up.approached.sum()
    state = "did not respond" if follow_up.study.sample.responded else "lacked an outcome"
    sentences = [f"Of {len(follow_up.study):,} units, {n_missing:,} {state} at first."]
    if n_contacts == n_missing:
        return [*sentences, "We followed up all of them."]

    probability = follow_up.probability[follow_up.sought]
    if np.ptp(probability[probability > 0]):
        scheme = "at random with known, unequal probabilities"
    else:
        scheme = "at random with equal probabilities"
    if follow_up.whole_clusters:
        scheme += ", in whole clusters"
    if follow_up.wave > 1:
        scheme += f", in {follow_up.wave} waves"
    if not probability.all():
        scheme += f", from the {np.count_nonzero(probability):,} of them that the design covered"
    sentences.append(f"We followed up {n_contacts:,} of them, drawn {scheme}.")
    paradata = follow_up.study.sample.paradata_names
    if paradata:
        sentences.append(
            f"The weights also use what was known only for the nonrespondents "
            f"({labels.join(paradata)}), and the test was weighted to allow for selection on it."
        )
    if follow_up.share is not None:
        sentences.append(
            "That number follows from the share drawn, as the list of contacts was not kept."
        )
    return sentences


def _describe_response(follow_up: FollowUp, response: ResponseAnalysis) -> list[str]:
    """Return the sentences on what became of the contacts, and on the response rates."""
    dispositions = [f"{follow_up.recovered.sum():,} answered"]
    n_ineligible = np.sum(follow_up.ineligible & follow_up.approached)
    if n_ineligible:
        dispositions.append(f"{n_ineligible:,} proved ineligible")
    if follow_up.pending.any():
        dispositions.append(f"{follow_up.pending.sum():,} were still pending")

    rates = response.compute_rates().xs("weighted", level=1)
    rate_name = "RR1" if np.allclose(rates["RR1"], rates["RR2"]) else response.quoted_rate_name
    stage_one, _, both_stages = STAGES
    before = format_percent(rates.at[stage_one, rate_name])
    after = format_percent(rates.at[both_stages, rate_name])
    sentences = [
        f"Of these, {join_names(dispositions)}.",
        f"The weighted response rate (AAPOR 2023, {rate_name}) was {before} before the follow-up "
        f"and {after} after it.",
    ]
    if not follow_up.study.frame.columns.empty:
        sentences.append(
            "R-indicators (Schouten et al. 2009) come from logistic models of response on the "
            "covariates."
        )
    return sentences


def _describe_test(findings: Findings) -> list[str]:
    """Return the sentences on the test's model, what its p-value allows for, and its verdict."""
    follow_up = findings.follow_up
    test = findings.test
    if test is None:
        return ["Whether the outcomes were missing at random could not be tested."]
    tested = findings.table.index[findings.table["pvalue"].notna()]
    models = findings.models.values()
    links = dict.fromkeys(model.link for model in models)
    covariates = dict.fromkeys(name for model in models for name in model.covariates)
    n_tested = len({findings.studies[outcome].column for outcome in tested})
    opening = (
        f"We tested whether {findings.join_outcomes(tested)} {'were' if n_tested > 1 else 'was'} "
        "missing at random by comparing the recovered units with the respondents (Noonan et al.), "
        "with a "
        f"{_TEST_NAMES[test.method]} in a {join_names(links, 'or')} model of being missing"
    )
    if covariates:
        opening += f" that allowed for {findings.labels.join(covariates)}"
    sentences = [f"{opening}."]

    further_terms = _list_further_terms(models, findings.labels)
    if further_terms:
        sentences.append(
            f"Beside main effects, that model had the terms {join_names(further_terms)}."
        )
    if any(as_note(note).kind == Kind.UNPLANNED for note in findings.notes):
        sentences.append("Not every outcome was planned before the follow-up.")
    if any(findings.studies[outcome].category for outcome in tested):
        sentences.append("A categorical outcome was tested through each of its categories.")
    if len(tested) > 1:
        sentences.append(
            "The p-values were adjusted for multiple comparisons by stepping down from the largest "
            "statistic, allowing for the statistics' correlation."
        )
    return [*sentences, *describe_interim_analyses(follow_up), *_describe_verdict(test)]


def _list_further_terms(models: Iterable[SelectionModel], labels: Labels) -> list[str]:
    """Return the missingness models' terms other than the intercept and main effects, once each."""
    further_terms = []
    for model in models:
        main_effects = {model.response, *map(quote_column, (model.outcome, *model.covariates))}
        for term in model.mechanism_terms:
            if not term.degree or _CATEGORICAL_MAIN_EFFECT.fullmatch(str(term)):
                continue
            if formulas.format_term(term) not in main_effects:
                further_terms.append(_name_further_term(model, formulas.format_term(term), labels))
    return list(dict.fromkeys(further_terms))


def _name_further_term(model: SelectionModel, term: str, labels: Labels) -> str:
    """Name a term by its columns' labels. Its numbers are left out if they may come from data."""
    columns = (model.outcome, *model.covariates)
    if _DECIMAL_NUMBER.search(term):
        named = [column for column in columns if quote_column(column) in term]
        return f"a function of {labels.join(named)}"
    return labels.name_term(term, columns)


def _describe_verdict(test: Verdict) -> list[str]:
    """Return the sentences on whether MAR was rejected, and on any doubt about the test's level."""
    decision = "rejected" if test.rejected else "not rejected"
    verdict = f"Missing at random was {decision} at the {test.alpha:.3g} level"
    if test.evidence.depends_on_unplanned_looks:
        verdict += " only if the unplanned waves are ignored"
    sentences = [f"{verdict} ({test.evidence.pvalue_text})."]
    if test.evidence.describe_unplanned_looks():
        sentences.append(
            "Waves were added to those planned, which raised the Type I error to "
            f"{test.false_alarm:.3f}."
        )
    if test.doubts:
        sentences.append("Diagnostics put the test's level in doubt, as the limitations explain.")
    return sentences


def _describe_estimates(findings: Findings) -> list[str]:
    """Return the sentences on the estimator, its assumptions, and the population that it covers."""
    estimates = findings.estimates
    if estimates is None:
        return []
    sentences = [
        "Means were estimated by double sampling (Hansen and Hurwitz 1946), with each recovered "
        "unit weighted by the inverse of its probability of being recovered, and a regression on "
        "the covariates for precision. The bias is the estimate under missing at random (the usual "
        "adjustment) minus the corrected estimate."
    ]
    if findings.regressions:
        targets = describe_regressions(findings, findings.regressions)
        sentences.append(
            f"The planned analysis, {targets}, was fitted to the same completed values, with "
            "sandwich standard errors."
        )
    sentences += _describe_assumptions(findings.follow_up)
    if not estimates.covered.all():
        sentences.append(
            f"The estimates cover only the {estimates.covered.sum():,} units that could have been "
            "recovered, had they been missing."
        )
    return [*sentences, *describe_weighting(estimates.phases, findings.labels)]


def _describe_assumptions(follow_up: FollowUp) -> list[str]:
    """Return the sentences on unanswered contacts, skipped items and eligibility, if any."""
    sentences = []
    if follow_up.unanswered:
        sentences.append(
            "Contacts who did not answer were taken to be missing at random among the contacts, "
            "given the covariates."
        )
    if any(study.skipped.any() for study in follow_up.studies):
        sentences.append(
            "Items that respondents skipped were taken to be missing at random among the "
            "respondents."
        )
    if follow_up.ineligible.any():
        sentences.append("The estimates are for the eligible units.")
        if follow_up.has_unknown_eligibility:
            sentences.append(
                "Contacts who were not reached were taken to be eligible at the rate seen among "
                "those who were, given the covariates."
            )
    return sentences


def describe_software(follow_up: FollowUp) -> str:
    """Give the version of the software, and the seed of whatever it drew at random."""
    text = f"The analysis used the software bayes-mnar, version {__version__}"
    plan = follow_up.plan
    if plan is not None:
        version = plan.versions["bayes-mnar"]
        return f"{text}. The contacts were drawn by version {version} with the seed {plan.seed}."
    if len(follow_up.order):  # Only a link other than the logit subsamples the respondents.
        return f"{text}, with the seed {follow_up.seed} for its subsample of respondents."
    return f"{text}. It did not draw the contacts, and its test needs no seed."
