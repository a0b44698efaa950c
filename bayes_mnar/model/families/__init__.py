"""The outcome's distribution given the covariates. Each family is one file."""

from bayes_mnar.model.families.bernoulli import Bernoulli
from bayes_mnar.model.families.family import Family, FamilyLaw, Law, Parameter, Quadrature, Scaling
from bayes_mnar.model.families.gamma import Gamma
from bayes_mnar.model.families.hurdle_gamma import HurdleGamma
from bayes_mnar.model.families.negative_binomial import NegativeBinomial
from bayes_mnar.model.families.normal import Normal, NormalWithSpread
from bayes_mnar.model.families.ordinal import Ordinal

_NAMED = (Normal, Bernoulli, NegativeBinomial, Ordinal, Gamma, HurdleGamma)
FAMILIES: dict[str, type[Family]] = {family.name: family for family in _NAMED}
_OWN = {p.name: p for family in (*_NAMED, NormalWithSpread) for p in family.own_parameters}
PARAMETERS = ("beta", *_OWN, "lam", "psi")
"""The names of all the parameters that any model has."""
POSITIVE = frozenset(name for name, parameter in _OWN.items() if parameter.positive)

__all__ = [
    "FAMILIES",
    "PARAMETERS",
    "POSITIVE",
    "Bernoulli",
    "Family",
    "FamilyLaw",
    "Gamma",
    "HurdleGamma",
    "Law",
    "NegativeBinomial",
    "Normal",
    "NormalWithSpread",
    "Ordinal",
    "Parameter",
    "Quadrature",
    "Scaling",
]
