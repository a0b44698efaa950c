"""Reading the name and arguments of a prior that was written with PyMC or Bambi.

Neither library is imported. Their objects are recognised by the names of their classes, and the
protocols below say what is read from them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from bayes_mnar.errors import ModelError
from bayes_mnar.numerics.compiled import Floats

MIXTURE_OF_VECTORS = "A mixture must be scalar. Give one for each term, as {term: prior}."
_HIERARCHICAL_PRIOR = (
    "The arguments of a prior must be numbers. For one that depends on other random variables, "
    "write the model in PyMC and plan with from_pymc()."
)


class PriorDescription(NamedTuple):
    """A distribution's PyMC name and its arguments. A mixture's components are such pairs too."""

    name: str
    arguments: dict[str, Any]


class _Signature(NamedTuple):
    """A distribution's name, and the arguments that PyMC's operation holds, in their order."""

    name: str
    argument_names: tuple[str, ...]


class _Variable(Protocol):
    """A PyTensor variable."""

    type: object
    owner: "_Node | None"
    """The operation that gives the variable, or None for a constant."""

    def eval(self, *, mode: str) -> object: ...


class _Node(Protocol):
    """An operation of a PyTensor graph, applied to its inputs."""

    op: Any
    inputs: Sequence[_Variable]


# By the class of PyMC's operation.
_SIGNATURES = {
    "NormalRV": _Signature("Normal", ("mu", "sigma")),
    "StudentTRV": _Signature("StudentT", ("nu", "mu", "sigma")),
    "CauchyRV": _Signature("Cauchy", ("alpha", "beta")),
    "LaplaceRV": _Signature("Laplace", ("mu", "b")),
    "LogisticRV": _Signature("Logistic", ("mu", "s")),
    "SkewNormalRV": _Signature("SkewNormal", ("mu", "sigma", "alpha")),
    "UniformRV": _Signature("Uniform", ("lower", "upper")),
    "TriangularRV": _Signature("Triangular", ("lower", "c", "upper")),
    "TruncatedNormalRV": _Signature("TruncatedNormal", ("mu", "sigma", "lower", "upper")),
    "BetaRV": _Signature("Beta", ("alpha", "beta")),
    "HalfNormalRV": _Signature("HalfNormal", ("origin", "sigma")),
    "HalfCauchyRV": _Signature("HalfCauchy", ("beta",)),
    "HalfStudentTRV": _Signature("HalfStudentT", ("nu", "sigma")),
    "ExponentialRV": _Signature("Exponential", ("lam",)),
    "GammaRV": _Signature("Gamma", ("alpha", "beta")),
    "InvGammaRV": _Signature("InverseGamma", ("alpha", "beta")),
    "LogNormalRV": _Signature("LogNormal", ("mu", "sigma")),
    "DiracDeltaRV": _Signature("DiracDelta", ("c",)),
}
_RATE_ARGUMENTS = {"Exponential": "lam", "Gamma": "beta"}
"""The arguments that the operation holds as their reciprocals."""


def is_foreign_prior(candidate: object) -> bool:
    """Tell whether this is a PyTensor variable or Bambi's `Prior`, by its class's package."""
    return type(candidate).__module__.partition(".")[0] in ("pytensor", "bambi")


def describe_foreign_prior(prior: Any) -> PriorDescription:
    """Return the name and arguments of Bambi's `Prior`, or of a PyMC distribution."""
    is_from_bambi = hasattr(prior, "args")
    if not is_from_bambi:
        return _describe_pymc_prior(prior)
    if getattr(prior, "dist", None) is not None:
        raise ModelError("A Bambi prior with its own dist= cannot be read. Leave dist= out.")
    if prior.name != "Mixture" and any(map(is_foreign_prior, prior.args.values())):
        raise ModelError(_HIERARCHICAL_PRIOR)
    return PriorDescription(prior.name, dict(prior.args))


def _describe_pymc_prior(variable: _Variable) -> PriorDescription:
    """Read a PyMC distribution's name and arguments from the operation that draws from it."""
    node: _Node | None = getattr(variable, "owner", None)
    operation = type(getattr(node, "op", variable)).__name__
    if node is not None and operation in ("MixtureRV", "MarginalMixtureRV"):
        _, weights, *components = node.inputs
        mixture = {
            "w": _evaluate_argument(weights),
            "comp_dists": _describe_components(weights, components),
        }
        return PriorDescription("Mixture", mixture)
    if node is None or operation not in _SIGNATURES:
        supported = ", ".join(signature.name for signature in _SIGNATURES.values())
        raise ModelError(
            f"PyMC's {operation.removesuffix('RV')} cannot serve as a prior here. Use .dist() of "
            f"{supported} or Mixture, or write the model in PyMC and plan with from_pymc()."
        )

    name, argument_names = _SIGNATURES[operation]
    values = map(_evaluate_argument, node.op.dist_params(node))
    arguments = dict(zip(argument_names, values, strict=True))
    arguments.pop("origin", None)  # PyMC's half normal takes no such argument.
    if name in _RATE_ARGUMENTS:
        rate = _RATE_ARGUMENTS[name]
        arguments[rate] = 1 / arguments[rate]
    return PriorDescription(name, arguments)


def _describe_components(weights: _Variable, components: list[_Variable]) -> list[PriorDescription]:
    """Describe each component of a PyMC mixture.

    PyMC may hold them as one distribution whose arguments are vectors, which is then split up.
    """
    if len(components) > 1:
        return [describe_foreign_prior(component) for component in components]
    name, arguments = describe_foreign_prior(components[0])
    n_components = np.size(_evaluate_argument(weights))
    if any(np.shape(value) not in ((), (n_components,)) for value in arguments.values()):
        raise ModelError(MIXTURE_OF_VECTORS)
    vectors = {key: np.broadcast_to(value, n_components) for key, value in arguments.items()}
    return [
        PriorDescription(name, {key: vector[index] for key, vector in vectors.items()})
        for index in range(n_components)
    ]


def _evaluate_argument(variable: _Variable) -> Floats:
    """Return the value of an argument that is not random, without any axes of length 1."""
    if _is_random(variable):
        raise ModelError(_HIERARCHICAL_PRIOR)
    value = np.asarray(variable.eval(mode="FAST_COMPILE"), dtype=float)
    return value.reshape(()) if value.size == 1 else value.squeeze()


def _is_random(variable: _Variable) -> bool:
    """Tell whether a random number generator is among the variable's ancestors."""
    if type(variable.type).__name__ == "RandomGeneratorType":
        return True
    return variable.owner is not None and any(map(_is_random, variable.owner.inputs))
