"""A page of sections in which users' text stays text, and the sections that both reports have."""

import base64
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from importlib import resources
from typing import Any

import pandas as pd

from bayes_mnar.checks.guards import checked
from bayes_mnar.data.study import Study
from bayes_mnar.display import number
from bayes_mnar.fieldwork.plan import Plan
from bayes_mnar.inference.residuals import DEPENDS_ON_FAMILY
from bayes_mnar.model.formula import source
from bayes_mnar.notes import Kind, by_severity
from bayes_mnar.version import __version__

GENERATOR = '<meta name="generator" content="bayes-mnar'


@dataclass
class Section:
    """A heading, and under it paragraphs, lists, tables and figures in order."""

    heading: str
    parts: list[tuple[str, Any]] = field(default_factory=list)

    def text(self, paragraph: str) -> "Section":
        self.parts.append(("text", paragraph))
        return self

    def items(self, lines: Sequence[str]) -> "Section":
        self.parts.append(("items", list(lines)))
        return self

    def table(self, frame: pd.DataFrame) -> "Section":
        names = [name or "" for name in frame.index.names]
        keys = [key if isinstance(key, tuple) else (key,) for key in frame.index]
        cells = frame.astype(object).map(number).to_numpy().tolist()
        rows = [([number(part) for part in key], row) for key, row in zip(keys, cells, strict=True)]
        self.parts.append(("table", {"keys": names, "columns": list(frame.columns), "rows": rows}))
        return self

    def figure(self, draw: Callable[[Any], Any], description: str) -> "Section":
        from matplotlib.figure import Figure

        # A bare Figure leaves a notebook's own plots and backend alone.
        figure, image = Figure(figsize=(7.2, 4), layout="constrained"), io.BytesIO()
        draw(figure.subplots())
        figure.savefig(image, format="png", dpi=130, pil_kwargs={"compress_level": 3})
        self.parts.append(("figure", (base64.b64encode(image.getvalue()).decode(), description)))
        return self


@dataclass(frozen=True)
class Page:
    """The answer first, then the warnings and notes, then the sections."""

    title: str
    answer: str
    detail: str
    notes: Sequence[str]
    sections: Sequence[Section]

    def html(self) -> str:
        from jinja2 import Environment, StrictUndefined

        source = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
        template = Environment(autoescape=True, undefined=StrictUndefined).from_string(source)
        warnings, others = by_severity(self.notes)
        choices = [note for note in others if note.kind == Kind.CHOICE]
        others = [note for note in others if note not in choices]
        return template.render(
            page=self, version=__version__, warnings=warnings, choices=choices, others=others
        )


def whom(plan: Plan) -> Section:
    """The region, or who a graded plan favours."""
    section = Section("Who is favoured" if plan.chances_vary else "The region")
    support = plan.recovery.support
    if plan.chances_vary:
        section.text("Each missing unit had its own chance of selection, set by its covariates.")
    else:
        section.text(f"The contacts are a random sample of the missing units here: {support}.")
    section.table(plan.to_frame())
    table = plan.favoured()
    ranked = list(table.index.unique(0))
    if ranked:
        section.figure(plan.plot, "The contacts among the missing units and the respondents.")
        if len(ranked) > 1 and (plan.chances_vary or len(support.sides) > 1):
            draw = partial(plan.plot, x=ranked[0], y=ranked[1])
            section.figure(draw, "Each missing unit's chance of contact.")
        section.table(table.loc[ranked[:3]].round({"probability": 2}))
    return section


def predicted(plan: Plan) -> Section:
    """What a stored plan remembers of its design."""
    section, expected = Section("Power, as predicted when planning"), plan.expected
    if "power" not in expected:
        return section.text("The plan was drawn without a prediction of power for this study.")
    low, high = expected["power_interval"]
    table = pd.DataFrame(
        {
            "power": [expected["power"], expected["random_power"]],
            "5%": [low, None],
            "95%": [high, None],
        },
        index=["this plan", "random recovery"],
    )
    return section.text(expected.get("in_words", str(expected["design"]))).table(table)


def diagnostics(study: Study) -> Section:
    """The guards, with their plots."""
    check = checked(study)
    section = Section("Diagnostics").text(
        "The first row asks whether the missingness model describes who is missing; if not, the "
        "test can raise a false alarm. The others ask whether the respondents' outcomes fit the "
        f"{study.model.family} family. {DEPENDS_ON_FAMILY}"
    )
    section.table(check.brief())
    if study.model.covariates:
        section.figure(check.plot, "The missing rate along the covariate where it is fitted worst.")
    return section.figure(check.plot_residuals, "If the family fits, these lie along the line.")


def assumptions(study: Study, plan: Plan | None) -> list[Section]:
    """What must hold, and the record from which the work can be repeated."""
    model = study.model
    in_w = [source(term) for term in model.mechanism_terms if not model.holds_outcome(term)]
    in_w = ["an intercept" if term == "1" else term for term in in_w]
    stated = [
        f"If the outcomes are missing at random, the chance of being missing follows a "
        f"{model.link} model in: {', '.join(in_w)}.",
        f"The test looks for dependence on: {', '.join(study.terms.names['psi'])}.",
        "Units are independent of each other: there are no clusters and no survey weights."
        if model.survey is None
        else f"The sample was drawn as {model.survey!r} says. Different clusters are independent.",
        "A recovered outcome is the value that would have been given at first, measured alike.",
        "Only the selected units are followed up, and whether they answer does not depend on "
        "their outcome, given the covariates.",
        f"For the predicted power and standard error only: {model.formula} follows the "
        f"{model.family} family.",
    ]
    record = [f"Model: {model.description}; missingness: {model.missingness}; link: {model.link}"]
    if plan is not None:
        priors = "; ".join(f"{name}: {prior}" for name, prior in plan.priors.items())
        record += [
            f"Priors: {priors or 'none stated'}. Any others are the defaults.",
            f"Plan drawn {plan.created} with seed {plan.seed} and {plan.expected['budget']}",
            "Versions: " + ", ".join(f"{name} {number}" for name, number in plan.versions.items()),
        ]
    return [Section("Assumptions").items(stated), Section("Record").items(record)]
