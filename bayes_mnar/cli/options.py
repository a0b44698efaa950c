"""The options that several commands share, and what they turn into."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from bayes_mnar.errors import ModelError
from bayes_mnar.files import Table
from bayes_mnar.files.numerals import is_number
from bayes_mnar.followup.plan import Plan
from bayes_mnar.followup.reading import study_table
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.sources.model_file import ModelFile, load_model

Data = Annotated[Path, Argument(help="The study: CSV, TSV, xlsx, Parquet, Stata, SPSS or SAS.")]
Formula = Annotated[str | None, Option(help='The regression, such as "y ~ x + C(group)".')]
Missingness = Annotated[
    str | None, Option(help="The mechanism's terms. Default: the regression's, and the outcome.")
]
Link = Annotated[str | None, Option(help="logit (the default), probit or cloglog.")]
Family = Annotated[
    str | None,
    Option(help="normal (the default), bernoulli, negative-binomial, ordinal, gamma or auto."),
]
Spread = Annotated[str | None, Option(help="Terms that a normal outcome's spread depends on.")]
Levels = Annotated[
    str | None, Option(help="A binary or ordinal outcome's values from low to high: no,yes.")
]
Model = Annotated[
    str | None, Option(help="A TOML model file with formulas and priors, in place of --formula.")
]
Id = Annotated[str | None, Option(help="The column of ids. Default: the file's row numbers.")]
Seed = Annotated[int | None, Option(help="Fixes every random step.")]
Alpha = Annotated[float, Option(help="The level of the test.")]
Method = Annotated[str, Option(help="lrt; or, for few recovered values, firth or simulated.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace files that exist.")]
DropIncomplete = Annotated[
    bool, Option("--drop-incomplete", help="Leave out, and count, rows with incomplete covariates.")
]
MissingCode = Annotated[
    list[str] | None, Option(help="CODE or COLUMN=CODE that means no value. Repeat for more.")
]
Encoding = Annotated[str | None, Option(help="The file's encoding, if it is detected wrongly.")]
Separator = Annotated[str | None, Option(help="Its separator, if it is detected wrongly.")]
Decimal = Annotated[str | None, Option(help="Its decimal mark, '.' or ','.")]
Sheet = Annotated[str | None, Option(help="The name or number of a workbook's sheet.")]


def model_file(file: str | None, **flags: Any) -> ModelFile:
    """The model and priors that the flags state. They are named as a model's arguments are."""
    given = {name: value for name, value in flags.items() if value is not None}
    if file is not None and not given:
        return load_model(file)
    if file is not None or "formula" not in given:
        raise ModelError(
            'Give the model either as --formula "y ~ x", with --missingness, --family and the '
            "like if needed, or as --model FILE."
        )
    if "levels" in given:
        labels = [label.strip() for label in given["levels"].split(",")]
        given["levels"] = list(map(float, labels)) if all(map(is_number, labels)) else labels
    return ModelFile(SelectionModel(**given), {})


@dataclass(frozen=True)
class Reading:
    """How a file is to be read."""

    missing_code: list[str] | None
    encoding: str | None
    separator: str | None
    decimal: str | None
    sheet: str | None

    def table(
        self,
        path: Path,
        model: SelectionModel | Plan,
        id: str | None = None,
        columns: Sequence[str | None] = (),
        numeric: Sequence[str | None] = (),
    ) -> Table:
        """The columns that the model needs, the text `columns`, and the further `numeric` ones."""
        used = model.model if isinstance(model, Plan) else model
        names = [used.outcome, *(() if isinstance(model, Plan) else used.covariates)]
        return study_table(
            path,
            model,
            id,
            list(filter(None, columns)),
            list(filter(None, numeric)),
            missing_codes=self._codes(names),
            encoding=self.encoding,
            separator=self.separator,
            decimal=self.decimal,
            sheet=self.sheet,
        )

    def _codes(self, names: list[str]) -> Any:
        pairs = [entry.rpartition("=")[::2] for entry in self.missing_code or []]
        everywhere = [code for column, code in pairs if not column]
        if len(everywhere) == len(pairs):
            return everywhere
        codes = {name: list(everywhere) for name in names}
        for column, code in pairs:
            if column:
                codes.setdefault(column, list(everywhere)).append(code)
        return codes
