"""Priors that users state, in their own units and with PyMC's names and arguments.

A point mass and a mixture, with the methods of a frozen SciPy distribution that priors use.
"""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any, Final, Literal

import numpy as np
import scipy
from scipy import special

from bayes_mnar.errors import ModelError, format_list, suggest_name
from bayes_mnar.limits import require_proportion
from bayes_mnar.model.families import PARAMETERS, POSITIVE
from bayes_mnar.model.foreign_priors import described, is_foreign
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.links import Link


@dataclass(frozen=True)
class Point:
    """All the probability at `c`. Its density is taken with respect to that point."""

    c: Any

    def support(self) -> tuple[Any, Any]:
        return self.c, self.c

    def median(self) -> Any:
        return self.c

    def ppf(self, share: Any) -> Floats:
        return self.c + np.zeros(np.shape(share))

    def cdf(self, value: Floats) -> Floats:
        return (value >= self.c) * 1.0

    def logpdf(self, value: Floats) -> Floats:
        return np.where(np.isclose(value, self.c, rtol=1e-9, atol=1e-14), 0.0, -np.inf)


@dataclass(frozen=True)
class Mixture:
    """Distributions of one number, with their probabilities."""

    weights: Floats
    parts: tuple[Any, ...]

    def support(self) -> tuple[float, float]:
        lows, highs = zip(*(part.support() for part in self.parts), strict=True)
        return min(lows), max(highs)

    def median(self) -> Floats:
        return self.ppf(0.5)

    def cdf(self, value: Floats) -> Floats:
        return np.tensordot(self.weights, [part.cdf(value) for part in self.parts], 1)

    def ppf(self, share: Any) -> Floats:
        """By bisection between the parts' own quantiles. A point mass gets its exact value."""
        share = np.asarray(share, dtype=float)
        ends = np.array([part.ppf(share) for part in self.parts])
        low, high = ends.min(axis=0), ends.max(axis=0)
        for _ in range(70):
            middle = (low + high) / 2
            reached = self.cdf(middle) >= share
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        for weight, part in zip(self.weights, self.parts, strict=True):
            if isinstance(part, Point):
                top = self.cdf(part.c)
                high = np.where((top - weight <= share) & (share <= top), part.c, high)
        return high

    def logpdf(self, value: Floats) -> Floats:
        """At a point mass its log probability, and elsewhere the log density of the other parts."""
        each = np.array([part.logpdf(value) for part in self.parts])
        points = np.array([isinstance(part, Point) for part in self.parts])
        at_point = (each[points] > -np.inf).any(axis=0)
        each[~points] = np.where(at_point, -np.inf, each[~points])
        return special.logsumexp(each.T + np.log(self.weights), axis=-1).T


PsiFrom = Literal["follow-up", "all"]
"""Whether psi learns from recovered outcomes alone, or from the outcome's model too."""


def _truncated(mu: Any, sigma: Any, lower: Any = -math.inf, upper: Any = math.inf) -> Any:
    return scipy.stats.truncnorm((lower - mu) / sigma, (upper - mu) / sigma, mu, sigma)


def _triangular(lower: Any, c: Any, upper: Any) -> Any:
    return scipy.stats.triang((c - lower) / (upper - lower), lower, upper - lower)


@cache
def _half_t() -> Any:
    class HalfT(scipy.stats.rv_continuous):
        def _pdf(self, x: Floats, nu: Floats) -> Floats:
            return 2 * scipy.stats.t.pdf(x, nu)

        def _cdf(self, x: Floats, nu: Floats) -> Floats:
            return 2 * scipy.stats.t.cdf(x, nu) - 1

        def _ppf(self, q: Floats, nu: Floats) -> Floats:
            return scipy.stats.t.ppf((1 + q) / 2, nu)

    return HalfT(a=0, name="halft")


# SciPy's twins of PyMC's distributions: they give quantiles and densities without compiling.
_FAMILIES: dict[str, Callable[..., Any]] = {
    "Normal": lambda mu=0, sigma=1: scipy.stats.norm(mu, sigma),
    "StudentT": lambda nu, mu=0, sigma=1: scipy.stats.t(nu, mu, sigma),
    "Cauchy": lambda alpha, beta: scipy.stats.cauchy(alpha, beta),
    "Laplace": lambda mu, b: scipy.stats.laplace(mu, b),
    "Logistic": lambda mu=0, s=1: scipy.stats.logistic(mu, s),
    "SkewNormal": lambda alpha, mu=0, sigma=1: scipy.stats.skewnorm(alpha, mu, sigma),
    "Uniform": lambda lower=0, upper=1: scipy.stats.uniform(lower, upper - lower),
    "Triangular": _triangular,
    "TruncatedNormal": _truncated,
    "Beta": lambda alpha, beta: scipy.stats.beta(alpha, beta),
    "HalfNormal": lambda sigma=1: scipy.stats.halfnorm(0, sigma),
    "HalfCauchy": lambda beta: scipy.stats.halfcauchy(0, beta),
    "HalfStudentT": lambda nu, sigma=1: _half_t()(nu, 0, sigma),
    "Exponential": lambda lam: scipy.stats.expon(0, 1 / lam),
    "Gamma": lambda alpha, beta: scipy.stats.gamma(alpha, 0, 1 / beta),
    "InverseGamma": lambda alpha, beta: scipy.stats.invgamma(alpha, 0, beta),
    "LogNormal": lambda mu=0, sigma=1: scipy.stats.lognorm(sigma, 0, np.exp(mu)),
    "DiracDelta": Point,
}
MIXTURE = "Mixture"
_BOUNDS = ("lower", "upper")


@dataclass(frozen=True, init=False, repr=False)
class Prior:
    """A prior, by its PyMC name and arguments.

    Parameters
    ----------
    name : str
        The distribution, such as ``"Normal"``.
    **arguments : float or list of float
        Its arguments, in the data's own units. Given for a vector of coefficients the prior
        applies to each, and an argument may be a list with one value for each term.
        ``"DiracDelta"`` fixes the value at ``c``. ``"Mixture"`` takes the probabilities ``w`` of
        the priors ``comp_dists``.

    Notes
    -----
    ``pm.Normal.dist(0, 0.1)`` and Bambi's ``Prior`` are taken wherever this class is.

    Examples
    --------
    >>> Prior("Normal", mu=-0.15, sigma=0.05).name
    'Normal'
    >>> spike, slab = Prior("DiracDelta", c=0), Prior("Normal", sigma=0.1)
    >>> float(Prior("Mixture", w=[0.3, 0.7], comp_dists=[spike, slab]).law.median())
    0.0
    """

    name: str
    _arguments: tuple[tuple[str, Any], ...]
    on_odds: bool = field(default=False, compare=False)

    def __init__(self, name: str, **arguments: Any) -> None:
        known = (*_FAMILIES, MIXTURE)
        if not isinstance(name, str) or name not in known:
            raise ModelError(f"There is no prior {name!r}. {suggest_name(name, known)}")
        object.__setattr__(self, "name", name)
        if name == MIXTURE:
            weights, parts = _mixed(arguments)
            object.__setattr__(self, "_arguments", (("w", weights), ("comp_dists", parts)))
            object.__setattr__(self, "on_odds", any(part.on_odds for part in parts))
            return
        signature = inspect.signature(_FAMILIES[name])
        try:
            signature.bind(**arguments)
            values = {key: np.asarray(value, dtype=float) for key, value in arguments.items()}
            with np.errstate(all="ignore"):
                valid = np.isfinite(_FAMILIES[name](**values).median()).all()
            valid &= all(np.isfinite(v).all() for k, v in values.items() if k not in _BOUNDS)
        except (TypeError, ValueError):
            valid = False
        if not valid or any(value.ndim > 1 for value in values.values()):
            raise ModelError(
                f"Prior({name!r}) cannot take {arguments}. Its arguments are "
                f"{', '.join(signature.parameters)}: numbers, with scales above 0."
            )
        stored = {k: tuple(v.tolist()) if v.ndim else float(v) for k, v in values.items()}
        # An infinite bound is the default.
        kept = [(k, v) for k, v in stored.items() if v not in (math.inf, -math.inf)]
        object.__setattr__(self, "_arguments", tuple(sorted(kept)))

    @classmethod
    def from_odds_ratio(
        cls, low: float, high: float, *, per: float = 1, probability: float = 0.9
    ) -> "Prior":
        """A normal prior on psi (logit link) from a range for an odds ratio.

        "`per` more points of the outcome multiply the odds of being missing by between `low`
        and `high`, with this `probability`."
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
        """The normal prior whose central `probability` lies between `low` and `high`."""
        if not low < high:
            raise ModelError(f"A range needs low < high, not {low} and {high}.")
        reach = special.ndtri((1 + require_proportion("probability", probability)) / 2)
        return cls("Normal", mu=(low + high) / 2, sigma=(high - low) / (2 * reach))

    @property
    def arguments(self) -> dict[str, Any]:
        """The distribution's arguments, as PyMC takes them."""
        return dict(self._arguments)

    @property
    def components(self) -> list[tuple[float, "Prior"]]:
        """The parts of a mixture with their probabilities, or else the prior itself."""
        if self.name != MIXTURE:
            return [(1.0, self)]
        return list(zip(self.arguments["w"], self.arguments["comp_dists"], strict=True))

    @property
    def has_point_mass(self) -> bool:
        """Whether some single value has a probability above 0."""
        return any(part.name == "DiracDelta" for _, part in self.components)

    @cached_property
    def law(self) -> Any:
        """The same distribution, frozen in SciPy."""
        if self.name == MIXTURE:
            weights, parts = zip(*self.components, strict=True)
            return Mixture(np.array(weights), tuple(part.law for part in parts))
        return _FAMILIES[self.name](**{key: np.asarray(v) for key, v in self._arguments})

    def for_each(self, parameter: str, names: tuple[str, ...]) -> dict[str, "Prior"]:
        """A scalar prior for each term."""
        if self.name == MIXTURE:
            return dict.fromkeys(names, self)
        if any(isinstance(v, tuple) and len(v) != len(names) for _, v in self._arguments):
            raise ModelError(
                f"A list in the prior of {parameter} needs one value for each of {format_list(names)}."
            )
        each = {}
        for i, term in enumerate(names):
            own = {key: v[i] if isinstance(v, tuple) else v for key, v in self._arguments}
            each[term] = Prior(self.name, **own)
            object.__setattr__(each[term], "on_odds", self.on_odds)
        return each

    def __repr__(self) -> str:
        parts = [
            f"{key}={value:.4g}" if isinstance(value, float) else f"{key}={list(value)}"
            for key, value in self._arguments
        ]
        return f"Prior({', '.join([repr(self.name), *parts])})"


def is_prior(given: object) -> bool:
    """Whether this is one distribution: ours, PyMC's or Bambi's."""
    return isinstance(given, Prior) or is_foreign(given)


def as_prior(given: Any) -> Prior:
    """Our own form of anything that `is_prior`."""
    if isinstance(given, Prior):
        return given
    name, arguments = given if isinstance(given, tuple) else described(given)
    return Prior(name, **arguments)


def _mixed(arguments: Mapping[str, Any]) -> tuple[tuple[float, ...], tuple[Prior, ...]]:
    """A mixture's probabilities and parts, with any mixture among them taken apart."""
    try:
        weights, given = np.array(arguments["w"], dtype=float), list(arguments["comp_dists"])
        valid = len(arguments) == 2 and weights.shape == (len(given),) and all(weights >= 0)
        valid = valid and all(is_prior(part) or isinstance(part, tuple) for part in given)
    except (KeyError, TypeError, ValueError):
        valid = False
    if not valid or not abs(weights.sum() - 1) < 1e-6:
        raise ModelError(
            "A mixture takes the probabilities w, which add up to 1, and as many priors in "
            "comp_dists, as in Prior('Mixture', w=[0.5, 0.5], comp_dists=[Prior('DiracDelta', "
            "c=0), Prior('Normal', mu=0, sigma=0.1)])."
        )
    pairs = [
        (float(weight * share), part)
        for weight, one in zip(weights, given, strict=True)
        for share, part in as_prior(one).components
        if weight
    ]
    if any(isinstance(value, tuple) for _, part in pairs for value in part.arguments.values()):
        raise ModelError("A mixture is for one number. Give one for each term, as {term: prior}.")
    return tuple(weight for weight, _ in pairs), tuple(part for _, part in pairs)


Priors = dict[str, Prior | dict[str, Prior] | Literal["empirical"]]

PSI_WIDTH = 0.5
"""By default one residual standard deviation moves the log odds by Normal(0, PSI_WIDTH)."""
EMPIRICAL: Final = "empirical"
"""The prior on psi that was fitted to real missingness, by benchmarks/real_missingness."""
EMPIRICAL_NU, EMPIRICAL_SCALE = 3, 0.125
"""One residual standard deviation of the outcome moves the log odds by Student's t with these."""
EMPIRICAL_SPREAD = 0.6
"""The standard deviation of psi between the units of a study, as a share of its mean."""


def is_empirical(priors: Priors | None) -> bool:
    """Whether psi has the empirical prior."""
    return (priors or {}).get("psi") == EMPIRICAL


def in_units(priors: Priors, unit_effects: Mapping[str, float]) -> Priors:
    """`priors`, with the empirical one as a `Prior` for each term of psi in `unit_effects`.

    That gives the value of the term at which the outcome has an effect of 1 on the log odds.
    """
    if not is_empirical(priors):
        return priors
    psi = {
        term: Prior("StudentT", nu=EMPIRICAL_NU, mu=0, sigma=EMPIRICAL_SCALE * unit)
        for term, unit in unit_effects.items()
    }
    return {**priors, "psi": psi}


def read_priors(given: Mapping[str, Any] | None) -> Priors:
    """Check and copy ``{parameter: Prior}``, ``{parameter: {term: Prior}}`` or the empirical."""
    example = "as in priors={'psi': Prior('Normal', mu=0, sigma=0.1)} or {'psi': 'empirical'}"
    if given is not None and not isinstance(given, Mapping):
        raise ModelError(f"priors must name the parameter that each is for, {example}.")
    priors: Priors = {}
    for parameter, prior in (given or {}).items():
        if parameter not in PARAMETERS:
            raise ModelError(
                f"There is no parameter {parameter!r}. {suggest_name(parameter, PARAMETERS)}"
            )
        if parameter == "psi" and isinstance(prior, str) and prior == EMPIRICAL:
            priors[parameter] = EMPIRICAL
            continue
        parts = prior.values() if isinstance(prior, Mapping) else [prior]
        if not all(map(is_prior, parts)):
            raise ModelError(
                f"The prior of {parameter} must be a bayes_mnar.Prior, a PyMC distribution such as "
                f"pm.Normal.dist(0, 0.1), or Bambi's Prior, {example}."
            )
        parts = [as_prior(part) for part in parts]
        prior = dict(zip(prior, parts, strict=True)) if isinstance(prior, Mapping) else parts[0]
        if parameter in POSITIVE and any(np.min(part.law.support()[0]) < 0 for part in parts):
            raise ModelError(
                f"{prior} allows a negative {parameter}. Use HalfNormal, LogNormal, Gamma or "
                "another prior on positive numbers."
            )
        priors[parameter] = prior
    return priors


def overlaid(base: Priors, own: Priors, names: Mapping[str, tuple[str, ...]]) -> Priors:
    """`own`, with the prior of `base` for each parameter or term that it does not name.

    The empirical prior is for psi as a whole, so a prior for any of its terms replaces it.
    """
    merged = {**base, **own}
    for parameter, prior in own.items():
        stated = isinstance(base.get(parameter), Prior | dict)
        if isinstance(prior, dict) and stated and parameter in names:
            under, over = (term_priors(part, parameter, names[parameter]) for part in (base, own))
            merged[parameter] = under | over
    return merged


def require_parameters(named: Iterable[str], own: Iterable[str], model: SelectionModel) -> None:
    """Refuse a value or a prior for a parameter that this model does not have."""
    own = list(own)
    if foreign := [name for name in named if name not in own]:
        raise ModelError(
            f"The model {model.description} has no parameter {format_list(foreign)}. Its parameters "
            f"are {format_list(own)}."
        )


def require_link(priors: Priors, link: Link) -> None:
    """Refuse a belief about odds under a link whose coefficients are not log odds."""
    parts = [p.values() if isinstance(p, dict) else [p] for p in priors.values()]
    stated = [prior for part in parts for prior in part if isinstance(prior, Prior)]
    if not link.is_logit and any(prior.on_odds for prior in stated):
        raise ModelError(
            f"Prior.from_odds_ratio is for the logit link, not {link.name}. For about the same "
            f"belief, multiply its mu and sigma by {link.scale:.2f} in Prior('Normal', ...)."
        )


def term_priors(priors: Priors, parameter: str, names: tuple[str, ...]) -> dict[str, Prior]:
    """The scalar prior of each term of `parameter` that has one."""
    prior = priors.get(parameter, {})
    assert not isinstance(prior, str), "The empirical prior needs in_units() first."
    if isinstance(prior, Prior):
        return prior.for_each(parameter, names)
    named = by_term(parameter, prior, names)
    return {term: named[term].for_each(parameter, (term,))[term] for term in names if term in named}


def by_term(parameter: str, given: Mapping[Any, Any], names: tuple[str, ...]) -> dict[str, Any]:
    """`given` under the model's own spelling of each term, so that y:x is x:y."""

    def spelling(name: object) -> tuple[str, ...]:
        return tuple(sorted(str(name).replace(" ", "").replace("`", "").split(":")))

    known = {spelling(name): name for name in names}
    found = {}
    for key, value in given.items():
        name = key if key in names else known.get(spelling(key))
        if name is None:
            raise ModelError(f"{parameter} has no term {key!r}. {suggest_name(key, names)}")
        if name in found:
            raise ModelError(f"The term {name!r} of {parameter} is given twice. Keep one.")
        found[name] = value
    return found


def priors_to_dict(priors: Priors) -> dict[str, Any]:
    """Priors as JSON and TOML hold them."""

    def argument(value: Any) -> Any:
        if isinstance(value, tuple):  # JSON has no infinity, so an open bound is "inf" or "-inf".
            return tuple(part if math.isfinite(part) else str(part) for part in value)
        return value

    def one(prior: Any) -> Any:
        if isinstance(prior, Mapping):
            return {name: one(part) for name, part in prior.items()}
        if prior == EMPIRICAL:
            return prior
        if prior.name == MIXTURE:
            weights, parts = zip(*prior.components, strict=True)
            return {"distribution": MIXTURE, "w": weights, "comp_dists": tuple(map(one, parts))}
        return {"distribution": prior.name, **{k: argument(v) for k, v in prior.arguments.items()}}

    return one(priors)


def priors_from_dict(stored: Mapping[str, Any]) -> Priors:
    """The inverse of `priors_to_dict`."""

    def one(entry: Any) -> Any:
        if entry == EMPIRICAL:
            return entry
        if not isinstance(entry, Mapping):
            raise ModelError(
                f"A prior is written {{distribution = 'Normal', mu = 0, sigma = 1}}, not "
                f"{entry!r}. That of psi may also be 'empirical'."
            )
        if isinstance(entry.get("distribution"), str):
            arguments = dict(entry)
            if isinstance(arguments.get("comp_dists"), list | tuple):
                arguments["comp_dists"] = [one(part) for part in arguments["comp_dists"]]
            return Prior(arguments.pop("distribution"), **arguments)
        return {term: one(part) for term, part in entry.items()}

    return read_priors({parameter: one(entry) for parameter, entry in stored.items()})
