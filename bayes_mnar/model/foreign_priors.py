"""The name and arguments of a prior that was written with PyMC or Bambi. Neither is imported."""

from typing import Any

import numpy as np

from bayes_mnar.errors import ModelError

# By the class of PyMC's operation: the distribution, and the arguments that the operation holds.
_OPERATIONS = {
    "NormalRV": ("Normal", "mu", "sigma"),
    "StudentTRV": ("StudentT", "nu", "mu", "sigma"),
    "CauchyRV": ("Cauchy", "alpha", "beta"),
    "LaplaceRV": ("Laplace", "mu", "b"),
    "LogisticRV": ("Logistic", "mu", "s"),
    "SkewNormalRV": ("SkewNormal", "mu", "sigma", "alpha"),
    "UniformRV": ("Uniform", "lower", "upper"),
    "TriangularRV": ("Triangular", "lower", "c", "upper"),
    "TruncatedNormalRV": ("TruncatedNormal", "mu", "sigma", "lower", "upper"),
    "BetaRV": ("Beta", "alpha", "beta"),
    "HalfNormalRV": ("HalfNormal", "origin", "sigma"),
    "HalfCauchyRV": ("HalfCauchy", "beta"),
    "HalfStudentTRV": ("HalfStudentT", "nu", "sigma"),
    "ExponentialRV": ("Exponential", "lam"),
    "GammaRV": ("Gamma", "alpha", "beta"),
    "InvGammaRV": ("InverseGamma", "alpha", "beta"),
    "LogNormalRV": ("LogNormal", "mu", "sigma"),
    "DiracDeltaRV": ("DiracDelta", "c"),
}
_RATES = {"Exponential": "lam", "Gamma": "beta"}
"""Arguments that the operation holds as their reciprocals."""
_HIERARCHICAL = (
    "The arguments of a prior must be numbers. For one that depends on other random variables, "
    "write the model in PyMC and plan with from_pymc."
)

Described = tuple[str, dict[str, Any]]


def is_foreign(given: object) -> bool:
    """Whether this is a PyTensor variable, or Bambi's `Prior`."""
    return type(given).__module__.partition(".")[0] in ("pytensor", "bambi")


def described(given: Any) -> Described:
    """The distribution's name and arguments. Those of a mixture's parts are such pairs too."""
    if hasattr(given, "args"):
        if getattr(given, "dist", None) is not None:
            raise ModelError("A Bambi prior with its own dist= cannot be read. Leave dist= out.")
        if given.name != "Mixture" and any(map(is_foreign, given.args.values())):
            raise ModelError(_HIERARCHICAL)
        return given.name, dict(given.args)
    node = getattr(given, "owner", None)
    kind = type(getattr(node, "op", given)).__name__
    if node is not None and kind in ("MixtureRV", "MarginalMixtureRV"):
        _, weights, *parts = node.inputs
        return "Mixture", {"w": _number(weights), "comp_dists": _components(weights, parts)}
    if node is None or kind not in _OPERATIONS:
        names = ", ".join(name for name, *_ in _OPERATIONS.values())
        raise ModelError(
            f"PyMC's {kind.removesuffix('RV')} cannot serve as a prior here. Use .dist() of "
            f"{names} or Mixture, or write the model in PyMC and plan with from_pymc."
        )
    name, *keys = _OPERATIONS[kind]
    arguments = dict(zip(keys, map(_number, node.op.dist_params(node)), strict=True))
    arguments.pop("origin", None)
    if name in _RATES:
        arguments[_RATES[name]] = 1 / arguments[_RATES[name]]
    return name, arguments


def _components(weights: Any, parts: list[Any]) -> list[Described]:
    """A mixture's parts, which PyMC may hold as one distribution with vectors for arguments."""
    if len(parts) > 1:
        return [described(part) for part in parts]
    (name, arguments), count = described(parts[0]), np.size(_number(weights))
    if any(np.shape(value) not in ((), (count,)) for value in arguments.values()):
        raise ModelError("A mixture is for one number. Give one for each term, as {term: prior}.")
    spread = {key: np.broadcast_to(value, count) for key, value in arguments.items()}
    return [(name, {key: value[i] for key, value in spread.items()}) for i in range(count)]


def _number(tensor: Any) -> Any:
    """The value of an argument, as one number if it is the same for every term."""
    if _is_random(tensor):
        raise ModelError(_HIERARCHICAL)
    value = np.asarray(tensor.eval(mode="FAST_COMPILE"), dtype=float)
    return value.reshape(()) if value.size == 1 else value.squeeze()


def _is_random(tensor: Any) -> bool:
    if type(tensor.type).__name__ == "RandomGeneratorType":
        return True
    return tensor.owner is not None and any(map(_is_random, tensor.owner.inputs))
