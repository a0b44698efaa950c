"""Names for the kinds of argument that users may give in more than one form.

Arrays have their aliases in `numerics.compiled`, and the sources of parameter draws theirs in
`parameter_draws`.
"""

import os
from collections.abc import Callable
from typing import Any, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

FilePath: TypeAlias = str | os.PathLike[str]
"""A file's name, as text or as a path."""

Level: TypeAlias = str | int | float | bool
"""One category of a covariate or of an outcome."""

PerUnit: TypeAlias = float | str | ArrayLike | Callable[[pd.DataFrame], ArrayLike]
"""A quantity that may differ between units, such as a cost: one number for all, a column's name,
a value for each row, or a function of the covariates."""

JsonObject: TypeAlias = dict[str, Any]
"""An object in a stored file or in a command's JSON output."""
