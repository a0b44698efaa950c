"""The descriptions that go with a study's columns into a weighted or an imputed file."""

from collections.abc import Sequence

import pandas as pd

from bayes_mnar.data.study import Study
from bayes_mnar.files.codebook import NUMBER, Codebook, ColumnInfo, read_codebook, without_originals


def collect_codebook(studies: Sequence[Study], data: pd.DataFrame | None) -> Codebook:
    """Return the codebook of the user's table, completed by the one that the study holds."""
    sample = studies[0].sample
    of_data = Codebook() if data is None else read_codebook(data)
    own_columns = [*sample.frame, *(study.column for study in studies)]
    if sample.survey_design is not None:
        own_columns += list(sample.survey_design.columns)
    # The study holds codes and ids as labels. Unless they are known to be text, they were numbers.
    codebook = Codebook(
        (name, sample.codebook.get(name, ColumnInfo(type=NUMBER)))
        for name in own_columns
        if data is None or name not in data or name not in sample.frame
    )
    if sample.ids is not None:
        codebook[sample.ids.name] = sample.codebook.get(sample.ids.name, ColumnInfo(type=NUMBER))
    codebook.update(of_data)
    for study in studies:  # Whether an outcome is missing is now a matter of both stages.
        codebook[study.column] = without_originals(codebook[study.column])
    return codebook
