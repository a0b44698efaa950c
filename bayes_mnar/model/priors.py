"""Priors that users state, in their own units and with PyMC's names and arguments.

A `Prior` is one distribution. A study's `Priors` are a dictionary of them by parameter, and
perhaps by term. This file checks and combines those, and converts them to and from stored form.
"""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any, Final, Literal, TypeVar

import numpy as np
import scipy
from scipy import special

from bayes_mnar.aliases import JsonObject
from bayes_mnar.errors import ModelError, format_list, suggest_name
from bayes_mnar.limits import require_proportion
from bayes_mnar.model.families import PARAMETERS, POSITIVE_PARAMETERS
from bayes_mnar.model.foreign_priors import (
    MIXTURE_OF_VECTORS,
    describe_foreign_prior,
    is_foreign_prior,
)
from bayes_mnar.model.point_mass import FrozenDistribution, Mixture, PointMass
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.links import Link

DEFAULT_PSI_SD = 0.5
"""By default, one residual standard deviation of y moves the log odds by Normal(0, this sd)."""
EMPIRICAL: Final = "empirical"
"""The prior on psi that was fitted to real missingness, by benchmarks/real_missingness."""
EMPIRICAL_NU = 3
"""The degrees of freedom of the empirical prior, which is Student's t."""
EMPIRICAL_SCALE = 0.125
"""Its scale, in log odds for one residual standard deviation of the outcome."""
EMPIRICAL_SPREAD = 0.6
"""The standard deviation of psi between the units of a study, as a share of its mean."""
MIXTURE = "Mixture"

PsiFrom = Literal["follow-up", "all"]
"""Whether psi learns from recovered outcomes alone, or from the outcome's model too."""

_BOUND_ARGUMENTS = ("lower", "upper")
"""The only arguments that may be infinite."""
_WEIGHT_TOLERANCE = 1e-6
"""How far from 1 the sum of a mixture's probabilities may be."""
_PRIORS_EXAMPLE = "as in priors={'psi': Prior('Normal', mu=0, sigma=0.1)} or {'psi': 'empirical'}"

_StoredArguments = tuple[tuple[str, Any], ...]
ValueT = TypeVar("ValueT")


def _freeze_truncated_normal(
    mu: Floats, sigma: Floats, lower: Floats | float = -math.inf, upper: Floats | float = math.inf
) -> FrozenDistribution:
    """Return PyMC's truncated normal in SciPy, which takes the bounds as standard scores."""
    return scipy.stats.truncnorm((lower - mu) / sigma, (upper - mu) / sigma, mu, sigma)


def _freeze_triangular(lower: Floats, c: Floats, upper: Floats) -> FrozenDistribution:
    """Return PyMC's triangular distribution in SciPy, which takes the mode c as a fraction."""
    return scipy.stats.triang((c - lower) / (upper - lower), lower, upper - lower)


@cache
def _define_half_t() -> Callable[..., FrozenDistribution]:
    """Define the distribution of |T|, for Student's T with nu degrees of freedom, in SciPy.

    It is defined on first use, so that importing this file does not load `scipy.stats`.
    """

    class HalfT(scipy.stats.rv_continuous):
        def _pdf(self, x: Floats, nu: Floats) -> Floats:
            return 2 * scipy.stats.t.pdf(x, nu)

        def _cdf(self, x: Floats, nu: Floats) -> Floats:
            return 2 * scipy.stats.t.cdf(x, nu) - 1

        def _ppf(self, q: Floats, nu: Floats) -> Floats:
            return scipy.stats.t.ppf((1 + q) / 2, nu)

    return HalfT(a=0, name="halft")


# SciPy's equivalents of PyMC's distributions: they give quantiles and densities without compiling.
_FAMILIES: dict[str, Callable[..., Any]] = {
    "Normal": lambda mu=0, sigma=1: scipy.stats.norm(mu, sigma),
    "StudentT": lambda nu, mu=0, sigma=1: scipy.stats.t(nu, mu, sigma),
    "Cauchy": lambda alpha, beta: scipy.stats.cauchy(alpha, beta),
    "Laplace": lambda mu, b: scipy.stats.laplace(mu, b),
    "Logistic": lambda mu=0, s=1: scipy.stats.logistic(mu, s),
    "SkewNormal": lambda alpha, mu=0, sigma=1: scipy.stats.skewnorm(alpha, mu, sigma),
    "Uniform": lambda lower=0, upper=1: scipy.stats.uniform(lower, upper - lower),
    "Triangular": _freeze_triangular,
    "TruncatedNormal": _freeze_truncated_normal,
    "Beta": lambda alpha, beta: scipy.stats.beta(alpha, beta),
    "HalfNormal": lambda sigma=1: scipy.stats.halfnorm(0, sigma),
    "HalfCauchy": lambda beta: scipy.stats.halfcauchy(0, beta),
    "HalfStudentT": lambda nu, sigma=1: _define_half_t()(nu, 0, sigma),
    "Exponential": lambda lam: scipy.stats.expon(0, 1 / lam),
    "Gamma": lambda alpha, beta: scipy.stats.gamma(alpha, 0, 1 / beta),
    "InverseGamma": lambda alpha, beta: scipy.stats.invgamma(alpha, 0, beta),
    "LogNormal": lambda mu=0, sigma=1: scipy.stats.lognorm(sigma, 0, np.exp(mu)),
    "DiracDelta": PointMass,
}


@dataclass(frozen=True, init=False, repr=False)
class Prior:
    """A prior distribution, specified by its PyMC name and arguments.

    Parameters
    ----------
    name : str
        One of Normal, StudentT, Cauchy, Laplace, Logistic, SkewNormal, Uniform, Triangular,
        TruncatedNormal, Beta, HalfNormal, HalfCauchy, HalfStudentT, Exponential, Gamma,
        InverseGamma, LogNormal, DiracDelta and Mixture.
    **arguments : float or list of float
        The distribution's arguments, in the data's own units. For a vector of coefficients the
        prior applies to each term, and an argument may be a list with one value per term.
        ``"DiracDelta"`` fixes the value at ``c``. ``"Mixture"`` takes the probabilities ``w``,
        which must add up to 1, and the scalar priors ``comp_dists``.

    Notes
    -----
    A PyMC distribution such as ``pm.Normal.dist(0, 0.1)``, or Bambi's ``Prior``, is accepted
    wherever this class is, provided that its arguments are numbers. For a hierarchical prior, write
    the model in PyMC and use `from_pymc`. A positive parameter, such as sigma, needs a prior that
    excludes negative values.

    A spike-and-slab prior on psi, as in the example, gives MAR a positive probability, and the
    posterior after a follow-up reports the updated probability. No design has power at the spike,
    so the expected power counts it at the test's level, and the efficiency criteria refuse it.
    `prior_sensitivity` always refits a mixture, and never reweights.

    Examples
    --------
    >>> Prior("Normal", mu=-0.15, sigma=0.05).name
    'Normal'
    >>> spike, slab = Prior("DiracDelta", c=0), Prior("Normal", sigma=0.1)
    >>> float(Prior("Mixture", w=[0.3, 0.7], comp_dists=[spike, slab]).law.median())
    0.0
    """

    name: str
    _arguments: _StoredArguments
    on_odds: bool = field(default=False, compare=False)
    """Whether it was stated as an odds ratio, and so needs the logit link."""

    def __init__(self, name: str, **arguments: object) -> None:
        known_names = (*_FAMILIES, MIXTURE)
        if not isinstance(name, str) or name not in known_names:
            raise ModelError(f"There is no prior {name!r}. {suggest_name(name, known_names)}")
        object.__setattr__(self, "name", name)
        if name == MIXTURE:
            weights, components = _read_mixture(arguments)
            object.__setattr__(self, "_arguments", (("w", weights), ("comp_dists", components)))
            object.__setattr__(self, "on_odds", any(prior.on_odds for prior in components))
        else:
            object.__setattr__(self, "_arguments", _read_arguments(name, arguments))

    @classmethod
    def from_odds_ratio(
        cls, low: float, high: float, *, per: float = 1, probability: float = 0.9
    ) -> "Prior":
        """Build a normal prior on psi (logit link) from a range for an odds ratio.

        The prior is refused under the probit and cloglog links, whose coefficients are not log
        odds ratios.

        Parameters
        ----------
        low, high : float
            The range of the factor by which the odds of being missing are multiplied when the
            outcome rises by `per`.
        per : float, default 1
            That rise, in the units of the term of psi.
        probability : float, default 0.9
            The prior probability of the range.
        """
        if not (0 < low < high < math.inf and 0 < per < math.inf):
            raise ModelError(
                f"An odds ratio needs 0 < low < high and per > 0, not {low}, {high} and {per}."
            )
        prior = cls.from_range(math.log(low) / per, math.log(high) / per, probability=probability)
        object.__setattr__(prior, "on_odds", True)
        return prior

    @classmethod
    def from_range(cls, low: float, high: float, *, probability: float = 0.9) -> "Prior":
        """Build the normal prior whose central `probability` lies between `low` and `high`."""
        if not low < high:
            raise ModelError(f"A range needs low < high, not {low} and {high}.")
        normal_quantile = special.ndtri((1 + require_proportion("probability", probability)) / 2)
        return cls("Normal", mu=(low + high) / 2, sigma=(high - low) / (2 * normal_quantile))

    @property
    def arguments(self) -> dict[str, Any]:
        """The distribution's arguments, as PyMC takes them."""
        return dict(self._arguments)

    @property
    def components(self) -> list[tuple[float, "Prior"]]:
        """The (probability, prior) pairs of a mixture, or else the prior itself with 1."""
        if self.name != MIXTURE:
            return [(1.0, self)]
        return list(zip(self.arguments["w"], self.arguments["comp_dists"], strict=True))

    @property
    def has_point_mass(self) -> bool:
        """Whether some single value has a probability above 0."""
        return any(prior.name == "DiracDelta" for _, prior in self.components)

    @cached_property
    def law(self) -> Any:
        """The same distribution, frozen in SciPy, or with SciPy's methods if SciPy lacks it."""
        if self.name == MIXTURE:
            weights, priors = zip(*self.components, strict=True)
            return Mixture(np.array(weights), tuple(prior.law for prior in priors))
        return _FAMILIES[self.name](**{key: np.asarray(value) for key, value in self._arguments})

    def for_each(self, parameter: str, names: tuple[str, ...]) -> dict[str, "Prior"]:
        """Split the prior of a `parameter` into a scalar prior for each term in `names`.

        An argument that is a list gives each term its own value, and any other serves them all.
        """
        if self.name == MIXTURE:
            return dict.fromkeys(names, self)
        lists = {key: value for key, value in self._arguments if isinstance(value, tuple)}
        if any(len(values) != len(names) for values in lists.values()):
            raise ModelError(
                f"A list in the prior of {parameter} needs one value for each of "
                f"{format_list(names)}."
            )
        prior_by_term = {}
        for index, term in enumerate(names):
            arguments = self.arguments | {key: values[index] for key, values in lists.items()}
            prior_by_term[term] = Prior(self.name, **arguments)
            object.__setattr__(prior_by_term[term], "on_odds", self.on_odds)
        return prior_by_term

    def __repr__(self) -> str:
        arguments = [
            f"{key}={value:.4g}" if isinstance(value, float) else f"{key}={list(value)}"
            for key, value in self._arguments
        ]
        return f"Prior({', '.join([repr(self.name), *arguments])})"


Priors = dict[str, Prior | dict[str, Prior] | Literal["empirical"]]
"""By parameter: one prior, a prior for each of some terms, or for psi the empirical prior."""


def _read_arguments(name: str, arguments: Mapping[str, object]) -> _StoredArguments:
    """Check a distribution's arguments, and return them sorted, as floats or tuples of floats."""
    arrays = _convert_valid_arguments(name, arguments)
    if arrays is None:
        argument_names = inspect.signature(_FAMILIES[name]).parameters
        raise ModelError(
            f"Prior({name!r}) cannot take {arguments}. Its arguments are "
            f"{', '.join(argument_names)}: numbers, with scales above 0."
        )
    stored = []
    for key, array in sorted(arrays.items()):
        value = tuple(array.tolist()) if array.ndim else float(array)
        if value not in (math.inf, -math.inf):  # An infinite bound is the default.
            stored.append((key, value))
    return tuple(stored)


def _convert_valid_arguments(
    name: str, arguments: Mapping[str, object]
) -> dict[str, Floats] | None:
    """Return the arguments as arrays, or None unless they are numbers that define a distribution.

    SciPy shows an invalid argument, such as a negative scale, by a median of NaN.
    """
    try:
        inspect.signature(_FAMILIES[name]).bind(**arguments)
        arrays = {key: np.asarray(value, dtype=float) for key, value in arguments.items()}
        with np.errstate(all="ignore"):
            has_median = np.isfinite(_FAMILIES[name](**arrays).median()).all()
    except (TypeError, ValueError):
        return None
    are_finite = all(np.isfinite(arrays[key]).all() for key in arrays.keys() - _BOUND_ARGUMENTS)
    has_matrix = any(array.ndim > 1 for array in arrays.values())
    return arrays if has_median and are_finite and not has_matrix else None


def _read_mixture(arguments: Mapping[str, Any]) -> tuple[tuple[float, ...], tuple[Prior, ...]]:
    """Check a mixture's arguments, and return its probabilities and its component priors.

    A component that is itself a mixture is replaced by its own, and one of weight 0 is dropped.
    """
    try:
        weights = np.array(arguments["w"], dtype=float)
        stated_components = list(arguments["comp_dists"])
        is_valid = (
            len(arguments) == 2
            and weights.shape == (len(stated_components),)
            and all(weights >= 0)
            and all(is_prior(prior) or isinstance(prior, tuple) for prior in stated_components)
        )
    except (KeyError, TypeError, ValueError):
        is_valid = False
    if not is_valid or not abs(weights.sum() - 1) < _WEIGHT_TOLERANCE:
        raise ModelError(
            "A mixture takes the probabilities w, which add up to 1, and as many priors in "
            "comp_dists, as in Prior('Mixture', w=[0.5, 0.5], comp_dists=[Prior('DiracDelta', "
            "c=0), Prior('Normal', mu=0, sigma=0.1)])."
        )

    probabilities = []
    components = []
    for weight, stated_component in zip(weights, stated_components, strict=True):
        for inner_weight, prior in as_prior(stated_component).components:
            if weight > 0:
                probabilities.append(float(weight * inner_weight))
                components.append(prior)
    if any(isinstance(value, tuple) for prior in components for value in prior.arguments.values()):
        raise ModelError(MIXTURE_OF_VECTORS)
    return tuple(probabilities), tuple(components)


def is_prior(candidate: object) -> bool:
    """Tell whether this is one distribution: a `Prior`, or one of PyMC's or Bambi's."""
    return isinstance(candidate, Prior) or is_foreign_prior(candidate)


def as_prior(prior: object) -> Prior:
    """Convert anything that `is_prior`, or a pair of a name and arguments, to a `Prior`."""
    if isinstance(prior, Prior):
        return prior
    name, arguments = prior if isinstance(prior, tuple) else describe_foreign_prior(prior)
    return Prior(name, **arguments)


def is_empirical(priors: Priors | None) -> bool:
    """Tell whether psi has the empirical prior."""
    return (priors or {}).get("psi") == EMPIRICAL


def resolve_empirical_prior(priors: Priors, unit_effects: Mapping[str, float]) -> Priors:
    """Replace the empirical prior, if psi has it, by a Student's t in the data's units.

    For each term of psi, `unit_effects` has the coefficient at which the outcome has an effect of
    1 on the log odds.
    """
    if not is_empirical(priors):
        return priors
    psi = {
        term: Prior("StudentT", nu=EMPIRICAL_NU, mu=0, sigma=EMPIRICAL_SCALE * unit_effect)
        for term, unit_effect in unit_effects.items()
    }
    return {**priors, "psi": psi}


def read_priors(stated_priors: Mapping[str, object] | None) -> Priors:
    """Check and copy a user's priors, with every distribution converted to a `Prior`.

    Each parameter has one distribution or ``{term: distribution}``. psi may also be "empirical".
    """
    if stated_priors is not None and not isinstance(stated_priors, Mapping):
        raise ModelError(f"priors= must name the parameter of each prior, {_PRIORS_EXAMPLE}.")
    priors: Priors = {}
    for parameter, entry in (stated_priors or {}).items():
        if parameter not in PARAMETERS:
            raise ModelError(
                f"There is no parameter {parameter!r}. {suggest_name(parameter, PARAMETERS)}"
            )
        if parameter == "psi" and isinstance(entry, str) and entry == EMPIRICAL:
            priors[parameter] = EMPIRICAL
        else:
            priors[parameter] = _read_parameter_prior(parameter, entry)
    return priors


def _read_parameter_prior(parameter: str, entry: object) -> Prior | dict[str, Prior]:
    """Convert one parameter's distribution, or one for each term, and check their support."""
    distributions = list(entry.values()) if isinstance(entry, Mapping) else [entry]
    if not all(map(is_prior, distributions)):
        raise ModelError(
            f"The prior of {parameter} must be a bayes_mnar.Prior, a PyMC distribution such as "
            f"pm.Normal.dist(0, 0.1), or Bambi's Prior, {_PRIORS_EXAMPLE}."
        )
    priors = [as_prior(distribution) for distribution in distributions]
    converted = dict(zip(entry, priors, strict=True)) if isinstance(entry, Mapping) else priors[0]
    if parameter in POSITIVE_PARAMETERS and any(map(_allows_negative_values, priors)):
        raise ModelError(
            f"{converted} allows a negative {parameter}. Use HalfNormal, LogNormal, Gamma or "
            "another prior on positive numbers."
        )
    return converted


def _allows_negative_values(prior: Prior) -> bool:
    """Tell whether the prior's support reaches below 0, for any term."""
    lowest, _ = prior.law.support()
    return bool(np.min(lowest) < 0)


def overlay_priors(base: Priors, overrides: Priors, names: Mapping[str, tuple[str, ...]]) -> Priors:
    """Lay one set of priors over `base`, which keeps each parameter or term that they do not name.

    `names` has each parameter's terms. The empirical prior is for psi as a whole, so a prior for
    any of its terms replaces it.
    """
    merged = {**base, **overrides}
    for parameter, prior in overrides.items():
        base_has_distribution = isinstance(base.get(parameter), Prior | dict)
        if isinstance(prior, dict) and base_has_distribution and parameter in names:
            base_by_term = get_term_priors(base, parameter, names[parameter])
            merged[parameter] = base_by_term | get_term_priors(
                overrides, parameter, names[parameter]
            )
    return merged


def require_parameters(
    stated_names: Iterable[str], model_parameters: Iterable[str], model: SelectionModel
) -> None:
    """Raise an error if a value or a prior is given for a parameter that the model lacks."""
    known_names = list(model_parameters)
    unknown_names = [name for name in stated_names if name not in known_names]
    if unknown_names:
        raise ModelError(
            f"The model {model.description} has no parameter {format_list(unknown_names)}. Its "
            f"parameters are {format_list(known_names)}."
        )


def require_link(priors: Priors, link: Link) -> None:
    """Raise an error if a prior was stated as an odds ratio, but the link is not the logit."""
    if link.is_logit:
        return
    for entry in priors.values():
        candidates = entry.values() if isinstance(entry, dict) else [entry]
        if any(isinstance(prior, Prior) and prior.on_odds for prior in candidates):
            raise ModelError(
                f"Prior.from_odds_ratio() is for the logit link, not {link.name}. For a similar "
                f"prior, multiply its mu and sigma by {link.scale:.2f} in Prior('Normal', ...)."
            )


def get_term_priors(priors: Priors, parameter: str, names: tuple[str, ...]) -> dict[str, Prior]:
    """Return the scalar prior of each term of `parameter` that has one, in the order of `names`."""
    entry = priors.get(parameter, {})
    assert not isinstance(entry, str), "The empirical prior must be put in the data's units first."
    if isinstance(entry, Prior):
        return entry.for_each(parameter, names)
    prior_by_term = match_term_names(parameter, entry, names)
    scalar_priors: dict[str, Prior] = {}
    for term in names:
        if term in prior_by_term:  # This turns an argument that is a list of one into a number.
            scalar_priors |= prior_by_term[term].for_each(parameter, (term,))
    return scalar_priors


def match_term_names(
    parameter: str, values: Mapping[Any, ValueT], names: tuple[str, ...]
) -> dict[str, ValueT]:
    """Key a user's values by the model's own `names` of the terms, so that y:x is x:y.

    An unknown term of the `parameter` is an error, and so is one that is given twice.
    """
    name_by_spelling = {_normalise_term_name(name): name for name in names}
    value_by_name = {}
    for key, value in values.items():
        name = key if key in names else name_by_spelling.get(_normalise_term_name(key))
        if name is None:
            raise ModelError(f"{parameter} has no term {key!r}. {suggest_name(key, names)}")
        if name in value_by_name:
            raise ModelError(f"The term {name!r} of {parameter} is given twice. Keep one.")
        value_by_name[name] = value
    return value_by_name


def _normalise_term_name(name: object) -> tuple[str, ...]:
    """Return a term's factors in sorted order, without spaces and backticks."""
    return tuple(sorted(str(name).replace(" ", "").replace("`", "").split(":")))


def priors_to_dict(priors: Priors) -> JsonObject:
    """Convert priors to the form in which JSON and TOML files hold them."""
    stored: JsonObject = {}
    for parameter, entry in priors.items():
        if isinstance(entry, Mapping):
            stored[parameter] = {term: _encode_prior(prior) for term, prior in entry.items()}
        elif isinstance(entry, Prior):
            stored[parameter] = _encode_prior(entry)
        else:
            stored[parameter] = entry
    return stored


def _encode_prior(prior: Prior) -> JsonObject:
    """Return one prior as a table of its distribution's name and its arguments."""
    if prior.name == MIXTURE:
        weights, components = zip(*prior.components, strict=True)
        encoded_components = tuple(map(_encode_prior, components))
        return {"distribution": MIXTURE, "w": weights, "comp_dists": encoded_components}
    table: JsonObject = {"distribution": prior.name}
    for key, value in prior.arguments.items():
        if isinstance(value, tuple):  # JSON has no infinity, so an open bound is "inf" or "-inf".
            value = tuple(number if math.isfinite(number) else str(number) for number in value)
        table[key] = value
    return table


def priors_from_dict(stored: Mapping[str, object]) -> Priors:
    """Read and check priors in the form that `priors_to_dict` writes."""
    return read_priors({parameter: _decode_entry(entry) for parameter, entry in stored.items()})


def _decode_entry(entry: object) -> object:
    """Read a stored prior, a table of them by term, or the word "empirical"."""
    if entry == EMPIRICAL:
        return entry
    if not isinstance(entry, Mapping):
        raise ModelError(
            f"A prior is written {{distribution = 'Normal', mu = 0, sigma = 1}}, not "
            f"{entry!r}. The prior of psi may also be 'empirical'."
        )
    if not isinstance(entry.get("distribution"), str):
        return {term: _decode_entry(term_entry) for term, term_entry in entry.items()}
    arguments = dict(entry)
    name = arguments.pop("distribution")
    if isinstance(arguments.get("comp_dists"), list | tuple):
        arguments["comp_dists"] = list(map(_decode_entry, arguments["comp_dists"]))
    return Prior(name, **arguments)
