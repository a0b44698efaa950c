"""The result of `weights`: its table, its file, and the lines that declare it to R and Stata."""

import json
import os
import re
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from bayes_mnar.analysis.outcomes import provisional
from bayes_mnar.analysis.totals import labels_of
from bayes_mnar.analysis.weights.factors import Weighting
from bayes_mnar.data import columns
from bayes_mnar.data.exported import collect_codebook
from bayes_mnar.display import Result, Text, number
from bayes_mnar.errors import MnarError, listing, require_choice, warn
from bayes_mnar.fieldwork.unplanned import as_written
from bayes_mnar.files import atomic
from bayes_mnar.files.carried import is_identifier
from bayes_mnar.files.codebook import Codebook
from bayes_mnar.files.writing import refuse_answers, write_table
from bayes_mnar.numerics.compiled import Floats

_OURS = re.compile(r"weight(_\d+)?|base_weight|contact_chance|(answer|calibration|trim)_factor")
_R_READERS = {
    ".csv": "read.csv({})",
    # haven's labelled columns break svyquantile, so the lines keep the codes alone.
    ".dta": "as.data.frame(haven::zap_labels(haven::read_dta({})))",
    ".sav": "as.data.frame(haven::zap_labels(haven::read_sav({})))",
    ".parquet": "as.data.frame(arrow::read_parquet({}))",
}
_STATA_READERS = {".dta": 'use "{}", clear', ".sav": 'import spss using "{}", clear'}


def _quote_for_r(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


@dataclass(frozen=True, eq=False, repr=False)
class Weights(Result):
    """A weight for each respondent and recovered unit, with its factors and its replicates."""

    weighting: Weighting
    replicates: Floats
    """A row for each unit of `to_frame`, and a column for each replicate."""
    damping: float
    """The replicates' spread as a share of the sampling error: one less Fay's coefficient."""
    degrees_of_freedom: int
    means: pd.DataFrame
    """Each outcome's `weighted_mean` and `replicate_se`, beside its `estimate` and `se`."""
    seed: int
    notes: tuple[str, ...] = ()
    file: Path | None = None
    """The file that the printed lines read, if it is not one with the default name."""

    @property
    def scale(self) -> float:
        """A variance is this times the replicates' sum of squared deviations from the estimate."""
        self._require_replicates()
        return 1 / (self.replicates.shape[1] * self.damping**2)

    @property
    def effective_size(self) -> float:
        """Kish's: the number of equally weighted units that would be as precise."""
        return float(self.weighting.final.sum() ** 2 / np.sum(self.weighting.final**2))

    @property
    def design_effect(self) -> float:
        """Kish's: how far unequal weights raise a variance. It leaves out strata and clusters."""
        return len(self.weighting.rows) / self.effective_size

    def _require_replicates(self) -> None:
        if not self.replicates.shape[1]:
            raise MnarError("These weights have no replicates. Make them with replicates=200.")

    def _with(self, study: dict[str, pd.Series]) -> tuple[pd.DataFrame, dict[str, str]]:
        """These columns of the study and then the weights, and the new name of any that clash."""
        names, rows = {}, self.weighting.rows
        for name in study:
            if _OURS.fullmatch(re.sub(r"\W", "_", name).casefold()):
                names[name] = f"study_{name}"
                while names[name] in study:
                    names[name] += "_"
        first = {names.get(k, k): v.take(rows).reset_index(drop=True) for k, v in study.items()}
        numbered = [f"weight_{k + 1}" for k in range(self.replicates.shape[1])]
        parts = (
            pd.DataFrame(first | {"weight": self.weighting.final}),
            pd.DataFrame(self.replicates, columns=numbered, copy=True),
            pd.DataFrame(self.weighting.factors()),
        )
        return pd.concat(parts, axis=1), names

    def to_frame(self) -> pd.DataFrame:
        """The id, `weight`, the replicates `weight_1` and so on, and then the weight's factors.

        The weight is `base_weight` over `contact_chance`, times `answer_factor`,
        `calibration_factor` and any `trim_factor`.
        """
        ids = self.weighting.follow_up.ids
        return self._with({ids.name: ids.values})[0]

    def _study_columns(self) -> dict[str, pd.Series]:
        """The id, the user's table, and the outcomes and covariates as they are known by now."""
        done = self.weighting.follow_up
        study, found = done.study, {done.ids.name: done.ids.values}
        if done.data is not None:
            found |= {str(k): v for k, v in done.data.items() if k != done.ids.name}
        for name in dict.fromkeys(each.column for each in done.studies):
            own = [part for part in done.parts if part.study.column == name]
            found[name] = as_written(own, [np.where(s.missing, v, s.raw) for s, v in own])
        planned = (done.plan or done).study.frame
        for name, column in study.frame.items():
            if name not in found or not column.equals(planned[name]):
                found[name] = column
        if study.survey_design is not None:
            for name, column in study.survey_design.columns.take(study.positions).items():
                found.setdefault(name, column)
        return found

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the study's columns with the weights, for the units that have one.

        Parameters
        ----------
        path : str or path
            A name that ends in .csv, .parquet, .dta (Stata) or .sav (SPSS). The study's columns
            keep their types, labels and declared missing values, or a warning says what is lost.
        overwrite : bool, default False
            Whether to replace a file that exists. One that holds answers alone is never replaced.

        Returns
        -------
        pathlib.Path
            The file that was written.
        """
        done, target = self.weighting.follow_up, Path(path).expanduser()
        atomic.refuse_existing(target, overwrite)
        outcomes = dict.fromkeys(study.column for study in done.studies)
        for name in outcomes:
            refuse_answers(target, name, "calibration_factor")
        table, names = self._with(study := self._study_columns())
        labels = {names.get(k, k): own for k, own in labels_of(self.weighting.phases).items()}
        described = collect_codebook(done.studies, done.data)
        codebook = Codebook((names.get(k, k), info) for k, info in described.items())
        if done.data is not None:  # The cells that were declared missing are found by row.
            table = table.set_axis(done.data.index.take(self.weighting.rows))
        written = write_table(table, target, overwrite, labels, codebook)
        if names:
            changes = ", ".join(f"{old!r} is {new!r}" for old, new in names.items())
            warn(f"The weights need some of the study's names, so in {target.name} {changes}.")
        blank = {name: columns.blanks(column) for name, column in study.items()}
        later = done.recovered & done.sought
        if lacking := [k for k, v in blank.items() if v[later].all() and not v[~done.sought].all()]:
            warn(
                f"{target.name}: no recovered unit has {listing(lacking)}, so the weights do not "
                "correct it. If the contacts gave it, name it in outcomes= (--outcome)."
            )
        return written

    def declaration(
        self, program: Literal["R", "Stata"] = "R", path: str | os.PathLike[str] | None = None
    ) -> Text:
        """The lines that read a saved file and declare its design.

        Parameters
        ----------
        program : {"R", "Stata"}, default "R"
            R's lines use the package survey, and leave the design in ``design``.
        path : str or path, optional
            The file. The default is weights.csv for R, and weights.dta for Stata.
        """
        require_choice("program", program, ("R", "Stata"))
        self._require_replicates()
        default = self.file or ("weights.csv" if program == "R" else "weights.dta")
        file = Path(path or default).expanduser()
        kind, name, count = file.suffix.lower(), file.as_posix(), self.replicates.shape[1]
        if program == "R":
            require_choice("The file's ending", kind, _R_READERS)
            return self._declare_to_r(name, kind)
        # Stata expands macros inside quotes, so such a name is left for the user to open.
        is_plain = kind in _STATA_READERS and name.isprintable() and not set(name) & set('$`"\\')
        return Text(
            f"{_STATA_READERS[kind].format(name) if is_plain else '* Open the file first.'}\n"
            f"svyset [pweight = weight], vce(brr) brrweight(weight_1-weight_{count}) "
            f"fay({1 - self.damping:.2f}) mse dof({self.degrees_of_freedom})"
        )

    def _declare_to_r(self, file_name: str, ending: str) -> Text:
        arguments = [_quote_for_r(file_name)]
        if ending == ".csv" and (text_columns := self._list_identifier_columns()):
            classes = ", ".join(f'{_quote_for_r(name)} = "character"' for name in text_columns)
            arguments += ["check.names = FALSE", f"colClasses = c({classes})"]
        return Text(
            "library(survey)\n"
            'stopifnot(packageVersion("survey") >= "4.3")  # Earlier versions ignore degf.\n'
            f"data <- {_R_READERS[ending].format(', '.join(arguments))}\n"
            "design <- svrepdesign(data = data, weights = ~weight, "
            f'repweights = "^weight_[0-9]+$", type = "Fay", rho = {1 - self.damping:.2f}, '
            f"combined.weights = TRUE, mse = TRUE, degf = {self.degrees_of_freedom})\n"
            "# For an interval: confint(svymean(~y, design, na.rm = TRUE), df = degf(design))"
        )

    def _list_identifier_columns(self) -> list[str]:
        """Return the columns whose leading zeros or last digits R would lose as numbers."""
        return [
            name
            for name, column in self._study_columns().items()
            if column.dtype.kind in "Oiu"
            and any(is_identifier(cell) for cell in column.dropna().astype(str).unique())
        ]

    def _instructions(self) -> str:
        if not self.replicates.shape[1]:
            return ""
        saved = "" if self.file else ", once the file is saved"
        return (
            f"In R{saved}:\n{self.declaration()}\n\nIn Stata{saved}:\n{self.declaration('Stata')}"
        )

    @property
    def title(self) -> str:
        count, done = self.replicates.shape[1], self.weighting.follow_up
        later = int(done.recovered[self.weighting.rows].sum())
        title = (
            f"Weights for {len(self.weighting.rows) - later:,} respondents and {later:,} recovered "
            f"units, with {count or 'no'} replicates{f' (seed {self.seed})' * bool(count)}"
        )
        return provisional(title, self.notes)

    def brief(self) -> pd.DataFrame:
        return self.means.rename_axis(None)

    def conclusion(self) -> str:
        final = self.weighting.final
        return (
            "Analyse the units whose outcomes are known with these weights. "
            f"The weights run from {number(final.min())} to {number(final.max())}, and add up to "
            f"{number(final.sum())}. Their design effect is {self.design_effect:.2f}, so the "
            f"{len(final):,} units count for {self.effective_size:,.0f} of equal weight."
        )

    def summary(self) -> Text:
        """The title, the means, the conclusion and the notes, and the lines for R and Stata."""
        return Text(f"{super().summary()}\n\n{self._instructions()}".rstrip())

    def _repr_html_(self) -> str:
        return f"{super()._repr_html_()}<pre>{escape(self._instructions())}</pre>"
