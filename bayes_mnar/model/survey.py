"""`Survey`: the names of the columns that say how a survey's sample was drawn.

`data.survey` reads those columns from a table, into the design that estimators use.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields

from bayes_mnar.aliases import JsonObject
from bayes_mnar.errors import ModelError, require_choice, suggest_name

_LONELY_CHOICES = ("error", "adjust", "average", "certainty")


@dataclass(frozen=True, repr=False)
class Survey:
    """A survey design, for ``SelectionModel(survey=...)``. Give at least one of its columns.

    A plan stores the design, and the checks, the test, the estimates, the weights and the predicted
    power then allow for it. The posterior of `fit` and `update` ignores it, with a warning. A
    design that is given as replicate weights is not supported.

    Parameters
    ----------
    weights : str, optional
        The column of design weights: one over each unit's inclusion probability. They must not
        be adjusted for the missing outcomes. A missing, zero or negative weight is an error. By
        default the weights follow from `fpc`, or are equal.
    strata : str, optional
        The column of strata.
    cluster : str or list of str, optional
        The column of primary sampling units, or one column for each stage of sampling. Too few
        clusters for a variance is an error, and a small number gets a warning.
    fpc : str or list of str, optional
        The finite population correction, for each stage that has one: a column with the number of
        clusters (or of units) in the population's stratum, or with the fraction sampled.
    nested : bool, default False
        Whether cluster labels restart in each stratum. Otherwise a label that appears in two
        strata gets a warning.
    lonely : {"error", "adjust", "average", "certainty"}, default "error"
        How a stratum with a single cluster contributes to a variance. ``"adjust"`` uses its
        deviation from the mean of all clusters, which is conservative. ``"average"`` uses the
        average of the other strata within each domain, as R's survey package does.
        ``"certainty"`` adds nothing. A single cluster at a later stage removes the finite
        population correction of the stage before, with a warning.

    References
    ----------
    Lumley (2010), *Complex Surveys: A Guide to Analysis Using R*. Wiley.

    Examples
    --------
    >>> Survey(weights="w", cluster="school")
    Survey(weights='w', cluster='school')
    """

    weights: str | None = None
    strata: str | None = None
    cluster: str | Sequence[str] | None = None
    fpc: str | Sequence[str] | None = None
    nested: bool = False
    lonely: str = "error"

    def __post_init__(self) -> None:
        """Check the arguments, and store a list of stages as a tuple, or as its only name."""
        require_choice("lonely", self.lonely, _LONELY_CHOICES)
        require_choice("nested", self.nested, (False, True))
        for argument in ("weights", "strata", "cluster", "fpc"):
            self._read_column_names(argument)
        if not self.columns:
            raise ModelError("A Survey needs at least one of weights=, strata=, cluster= and fpc=.")
        if len(self.corrections) > max(len(self.stages), 1):
            raise ModelError(
                "fpc= has more columns than cluster= has stages. Name each stage's units in "
                "cluster=, as in cluster=['district', 'school']."
            )

    def _read_column_names(self, argument: str) -> None:
        """Check that an argument names a column, or for `cluster` and `fpc` one for each stage."""
        value = getattr(self, argument)
        if value is None:
            return
        column_names = [value]
        if argument in ("cluster", "fpc") and isinstance(value, list | tuple) and value:
            column_names = list(value)
            value = tuple(value) if len(value) > 1 else value[0]
            object.__setattr__(self, argument, value)
        if not all(isinstance(name, str) for name in column_names):
            raise ModelError(
                f"Survey({argument}=...) takes the name of a column of the data, not a "
                f"{type(value).__name__}."
            )

    @property
    def stages(self) -> tuple[str, ...]:
        """The column of each stage's clusters."""
        return _as_tuple(self.cluster)

    @property
    def corrections(self) -> tuple[str, ...]:
        """The column of each stage's finite population correction."""
        return _as_tuple(self.fpc)

    @property
    def labels(self) -> tuple[str, ...]:
        """The columns that name groups: the strata and the clusters."""
        return (*_as_tuple(self.strata), *self.stages)

    @property
    def numbers(self) -> tuple[str, ...]:
        """The columns that hold numbers: the weights and the finite population corrections."""
        return (*_as_tuple(self.weights), *self.corrections)

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column that the design uses, each once."""
        return tuple(dict.fromkeys([*self.numbers, *self.labels]))

    def to_dict(self) -> JsonObject:
        """Return the arguments that differ from their defaults, as JSON can hold them."""
        arguments = {}
        for field in fields(self):
            value = getattr(self, field.name)
            if value != field.default:
                arguments[field.name] = list(value) if isinstance(value, tuple) else value
        return arguments

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self.to_dict().items())
        return f"Survey({arguments})"


def as_survey(survey: object) -> Survey | None:
    """Return a `Survey` or None as it is, or build one from a file's table of its arguments."""
    if survey is None or isinstance(survey, Survey):
        return survey
    if not isinstance(survey, Mapping):
        raise ModelError(f"survey= must be a Survey such as Survey(weights='w'), not {survey!r}.")
    known_keys = [field.name for field in fields(Survey)]
    for key in survey:
        if key not in known_keys:
            raise ModelError(f"{key!r} has no meaning in a survey. {suggest_name(key, known_keys)}")
    return Survey(**survey)


def _as_tuple(column_names: str | Sequence[str] | None) -> tuple[str, ...]:
    """Return none, one or several names of columns as a tuple."""
    if column_names is None:
        return ()
    if isinstance(column_names, str):
        return (column_names,)
    return tuple(column_names)
