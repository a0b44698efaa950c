"""The families of the outcome's distribution given the covariates. Each family is one file.

`family.py` defines what a family must offer, and `regression.py` fits one to the respondents.
"""

from bayes_mnar.model.families.bernoulli import Bernoulli
from bayes_mnar.model.families.family import Family, FamilyLaw, Law, Parameter, Quadrature, Scaling
from bayes_mnar.model.families.gamma import Gamma
from bayes_mnar.model.families.hurdle_gamma import HurdleGamma
from bayes_mnar.model.families.negative_binomial import NegativeBinomial
from bayes_mnar.model.families.normal import Normal, NormalWithSpread
from bayes_mnar.model.families.ordinal import Ordinal
from bayes_mnar.model.families.student_t import StudentT

_NAMED_FAMILIES = (Normal, StudentT, Bernoulli, NegativeBinomial, Ordinal, Gamma, HurdleGamma)
FAMILIES: dict[str, type[Family]] = {family.name: family for family in _NAMED_FAMILIES}
"""The families, by the name that a user passes as ``family=``."""

_EXTRA_PARAMETERS = {
    parameter.name: parameter
    for family in (*_NAMED_FAMILIES, NormalWithSpread)
    for parameter in family.extra_parameters
}
PARAMETERS = ("beta", *_EXTRA_PARAMETERS, "lam", "psi")
"""The names of all the parameters that any model has."""
POSITIVE_PARAMETERS = frozenset(
    name for name, parameter in _EXTRA_PARAMETERS.items() if parameter.is_positive
)
"""The names of the parameters that must be above 0."""

__all__ = [
    "FAMILIES",
    "PARAMETERS",
    "POSITIVE_PARAMETERS",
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
    "StudentT",
]
