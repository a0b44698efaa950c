"""The options of a search for a design, and the shape of rule that they lead to.

A `Request` says what the follow-up is for and what it may spend. These say how to search for it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import get_args

from bayes_mnar.design.algorithms import NONCENTRALITY
from bayes_mnar.design.objective import DEFAULT_TAIL, Criterion, Objective
from bayes_mnar.design.request import Request
from bayes_mnar.errors import DesignError, require_choice
from bayes_mnar.model.region import Shape


@dataclass(frozen=True)
class SearchOptions:
    """How to search for a design. A search checks the options against its problem."""

    objective: Objective = NONCENTRALITY
    """Algorithm 1 or 2. A design for an estimate alone minimises its variance instead."""
    shape: Shape | None = None
    """None means a cuboid, or a graded rule if the design must serve an estimate."""
    criterion: Criterion | None = None
    """How the draws are combined. None means "mean", or "power" where psi's size matters."""
    tail: float = DEFAULT_TAIL
    """The share of the draws that the "cvar" criteria count."""
    covariates: Sequence[str] | None = None
    """Those that a cuboid may restrict. None means all."""


def choose_shape(request: Request, options: SearchOptions) -> Shape:
    """Return the shape of rule to search for, and refuse one that cannot serve the request."""
    shape = options.shape
    if shape is None:
        shape = "graded" if request.serves_estimate else "cuboid"
    require_choice("shape", shape, get_args(Shape))
    if shape == "cuboid":
        _require_cuboid_can_serve(request)
    elif options.covariates is not None:
        raise DesignError("A graded design uses every covariate. Leave covariates= out.")
    return shape


def _require_cuboid_can_serve(request: Request) -> None:
    """Refuse a request that needs selection probabilities that vary between units."""
    if request.serves_estimate:
        raise DesignError(
            f"purpose={request.purpose!r} needs shape='graded', because the units outside a "
            "region cannot be selected, and an estimate could not cover them."
        )
    if request.floor or request.budget.varies_by_unit:
        raise DesignError("floor=, money=, cost= and an answer rate by unit need shape='graded'.")
