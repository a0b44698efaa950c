"""The posterior from which `auto_plan` and the commands `plan` and `budget` make a design.

A design averages over a few hundred draws at most, so a quick fit makes no more than those.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from bayes_mnar.bayes import Posterior
from bayes_mnar.bayes.fitting import fit_each_outcome, fit_study
from bayes_mnar.data.study import Study
from bayes_mnar.design.problem import count_affordable_draws
from bayes_mnar.model.priors import EMPIRICAL, Priors, PsiFrom, read_priors
from bayes_mnar.parameter_draws.posteriors import DesignSource
from bayes_mnar.parameter_draws.varying_psi import varying_psi

MAX_QUICK_DRAWS = 500
_MIN_QUICK_DRAWS = 100
_N_CHAINS = 4
_MAX_NODES_AT_FULL_DRAWS = 6
"""A family with more quadrature nodes for each unit gets proportionally fewer draws."""
_UNITS_FOR_COUNTING_NODES = 200


class FitOptions(NamedTuple):
    """The user's options for the fit, as `auto_plan` describes them."""

    priors: Mapping[str, Any] | None
    psi_from: PsiFrom
    psi_varies: float | None
    seed: int
    progress: bool | None = None


def fit_for_design(
    studies: Sequence[Study], options: FitOptions, *, quick: bool, empirical_by_default: bool
) -> DesignSource:
    """Fit each outcome's selection model, and return the draws for a design.

    Parameters
    ----------
    studies : sequence of Study
        One for each outcome.
    options : FitOptions
        With `psi_varies`, the draws also let psi differ between units.
    quick : bool
        Use the Laplace approximation in place of NUTS, with no more draws than a design would
        keep. It has no effect with ``psi_from="all"``.
    empirical_by_default : bool
        Give psi the empirical prior wherever the user states none for it.
    """

    def fit_outcome(study: Study, outcome_options: FitOptions) -> Posterior:
        """Fit one outcome, under its own priors."""
        sampling: dict[str, Any] = {
            "psi_from": options.psi_from,
            "seed": options.seed,
            "progress": outcome_options.progress,
        }
        if quick and options.psi_from != "all":
            # Figures for several outcomes average over them all, so each needs fewer draws.
            n_draws = max(_choose_n_draws(study) // len(studies), _MIN_QUICK_DRAWS)
            sampling.update(
                draws=n_draws // _N_CHAINS, chains=_N_CHAINS, method="laplace", for_design=True
            )
        priors = outcome_options.priors
        if empirical_by_default:
            priors = add_empirical_prior(priors)
        return fit_study(study, priors=priors, **sampling)

    posterior = fit_each_outcome(
        studies,
        options.priors,
        lambda study, priors, progress: fit_outcome(
            study, options._replace(priors=priors, progress=progress)
        ),
        progress=options.progress,
    )
    if options.psi_varies is None:
        return posterior
    return varying_psi(posterior, options.psi_varies, seed=options.seed)


def add_empirical_prior(priors: Mapping[str, Any] | None) -> Priors:
    """Return the user's priors, with the empirical prior on psi if they state none for it."""
    return {"psi": EMPIRICAL, **read_priors(priors)}


def _choose_n_draws(study: Study) -> int:
    """Return enough draws for a design: fewer for a large study, or for many quadrature nodes."""
    first_units = study.units.take(slice(_UNITS_FOR_COUNTING_NODES))
    distribution = first_units.build_law(study.fitted_parameters)
    n_nodes = distribution.build_quadrature(0.5, rough=True).score.shape[-2]
    n_draws = min(MAX_QUICK_DRAWS, count_affordable_draws(len(study)))
    if n_nodes > _MAX_NODES_AT_FULL_DRAWS:
        n_draws = n_draws * _MAX_NODES_AT_FULL_DRAWS // n_nodes
    return max(n_draws, _MIN_QUICK_DRAWS)
