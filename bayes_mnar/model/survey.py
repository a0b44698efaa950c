"""The columns that say how a survey's sample was drawn."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from bayes_mnar.errors import ModelError, require_choice, suggest_name

LONELY = ("error", "adjust", "average", "certainty")


@dataclass(frozen=True, repr=False)
class Survey:
    """A survey design, for ``SelectionModel(survey=...)``. Every part is optional.

    Parameters
    ----------
    weights : str, optional
        The column of design weights: one over each unit's chance of being sampled. They must not
        be adjusted for the missing outcomes. Left out, they follow from `fpc`, or are equal.
    strata : str, optional
        The column of strata.
    cluster : str or list of str, optional
        The column of primary sampling units, or one column for each stage of sampling.
    fpc : str or list of str, optional
        The finite population correction, for each stage that has one: a column with the number of
        clusters (or of units) in the population's stratum, or with the fraction sampled.
    nested : bool, default False
        Confirms that one label in two strata names two clusters. Without it, that gets a warning.
    lonely : {"error", "adjust", "average", "certainty"}, default "error"
        What a stratum with one cluster adds to a variance: its distance from the mean of all
        clusters (which errs on the safe side), the average of the other strata, or nothing.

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
        require_choice("lonely", self.lonely, LONELY)
        require_choice("nested", self.nested, (False, True))
        for name in ("weights", "strata", "cluster", "fpc"):
            value = getattr(self, name)
            if name in ("cluster", "fpc") and isinstance(value, list | tuple) and value:
                object.__setattr__(self, name, tuple(value) if len(value) > 1 else value[0])
            elif value is not None:
                value = [value]
            if not all(isinstance(part, str) for part in value or ()):
                raise ModelError(
                    f"Survey({name}=...) takes the name of a column of the data, not a "
                    f"{type(getattr(self, name)).__name__}."
                )
        if not self.columns:
            raise ModelError("A Survey needs at least one of weights, strata, cluster and fpc.")
        if len(self.corrections) > max(len(self.stages), 1):
            raise ModelError(
                "fpc= has more columns than cluster= has stages. Name each stage's units in "
                "cluster=, as in cluster=['district', 'school']."
            )

    @property
    def stages(self) -> tuple[str, ...]:
        """The column of each stage's clusters."""
        return _names(self.cluster)

    @property
    def corrections(self) -> tuple[str, ...]:
        """The column of each stage's finite population correction."""
        return _names(self.fpc)

    @property
    def labels(self) -> tuple[str, ...]:
        """The columns that name groups."""
        return (*_names(self.strata), *self.stages)

    @property
    def numbers(self) -> tuple[str, ...]:
        """The columns that hold numbers."""
        return (*_names(self.weights), *self.corrections)

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column that the design uses."""
        return tuple(dict.fromkeys([*self.numbers, *self.labels]))

    def to_dict(self) -> dict[str, Any]:
        """The arguments that differ from their defaults, as JSON can hold them."""
        given = {f.name: v for f in fields(self) if (v := getattr(self, f.name)) != f.default}
        return {k: list(v) if isinstance(v, tuple) else v for k, v in given.items()}

    def __repr__(self) -> str:
        return f"Survey({', '.join(f'{k}={v!r}' for k, v in self.to_dict().items())})"


def as_survey(given: Any) -> Survey | None:
    """A `Survey`, or one from the table of its arguments that a file holds."""
    if given is None or isinstance(given, Survey):
        return given
    if not isinstance(given, Mapping):
        raise ModelError(f"survey must be a Survey such as Survey(weights='w'), not {given!r}.")
    known = [field.name for field in fields(Survey)]
    for key in given:
        if key not in known:
            raise ModelError(f"{key!r} has no meaning in a survey. {suggest_name(key, known)}")
    return Survey(**given)


def _names(given: str | Sequence[str] | None) -> tuple[str, ...]:
    return () if given is None else (given,) if isinstance(given, str) else tuple(given)
