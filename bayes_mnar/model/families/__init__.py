"""The outcome's distribution given the covariates. Each family is one file."""

from bayes_mnar.model.families.family import Family, Law, Parameter, Quadrature, Scaling
from bayes_mnar.model.families.normal import Normal

FAMILIES: dict[str, type[Family]] = {family.name: family for family in (Normal,)}
_OWN = {p.name: p for family in FAMILIES.values() for p in family.own_parameters}
PARAMETERS = ("beta", *_OWN, "lam", "psi")
"""The names of all the parameters that any model has."""
POSITIVE = frozenset(name for name, parameter in _OWN.items() if parameter.positive)

__all__ = [
    "FAMILIES",
    "PARAMETERS",
    "POSITIVE",
    "Family",
    "Law",
    "Normal",
    "Parameter",
    "Quadrature",
    "Scaling",
]
