"""Fitting the selection model to a study, before or after its follow-up."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import pandas as pd

from bayes_mnar.bayes.models.joint_prior import JointPrior
from bayes_mnar.bayes.models.standardisation import Standardisation
from bayes_mnar.bayes.posterior import Posterior
from bayes_mnar.bayes.samplers.sampler_options import CHAINS, DRAWS, TUNE, Options
from bayes_mnar.bayes.samplers.steps import Run
from bayes_mnar.data.augmented import Augmented
from bayes_mnar.data.study import Study, read_study
from bayes_mnar.errors import DataError, MnarError, require_choice
from bayes_mnar.model.priors import read_priors
from bayes_mnar.model.selection import SelectionModel
from bayes_mnar.workers import progress_bar, resolve_seed


def fit(
    model: SelectionModel,
    data: pd.DataFrame,
    *,
    priors: Mapping[str, Any] | None = None,
    psi_from: str = "follow-up",
    draws: int = DRAWS,
    chains: int = CHAINS,
    tune: int = TUNE,
    method: str = "auto",
    seed: int | None = None,
    drop_incomplete: bool = False,
    progress: bool | None = None,
) -> Posterior:
    """The posterior of beta, sigma, lam and psi, from data whose outcome has gaps.

    Parameters
    ----------
    priors
        ``{parameter: Prior}`` or ``{parameter: {term: Prior}}``, in the data's own units.
        Terms without a prior get a weak default that does not depend on those units.
    psi_from
        ``"follow-up"`` lets psi learn from recovered outcomes alone, so here it keeps its prior.
        ``"all"`` lets it learn from the shape of the residuals too, and takes skewness for MNAR.
    draws, chains, tune
        There are ``draws * chains`` draws in all. `tune` is the warm-up of a NUTS chain.
    method
        ``"laplace"`` corrects Laplace's approximation by Metropolis steps. ``"nuts"`` uses NUTS.
        ``"auto"`` takes the first, and the second where the steps would be too slow. ``"pymc"``
        compiles and samples the PyMC model from which psi learns, and is otherwise ``"auto"``.
    drop_incomplete
        Leave out, and count, the rows with a missing or infinite covariate.
    """
    return fit_study(
        read_study(model, data, drop_incomplete),
        priors=priors,
        psi_from=psi_from,
        draws=draws,
        chains=chains,
        tune=tune,
        method=method,
        seed=seed,
        progress=progress,
    )


def fit_study(
    study: Study,
    augmented: Augmented | None = None,
    *,
    priors: Mapping[str, Any] | None = None,
    psi_from: str = "follow-up",
    draws: int = DRAWS,
    chains: int = CHAINS,
    tune: int = TUNE,
    method: str = "auto",
    seed: int | None = None,
    progress: bool | None = None,
) -> Posterior:
    """`fit` for rows that have been checked, with the `augmented` sample of any follow-up."""
    require_choice("psi_from", psi_from, ("follow-up", "all"))
    options, stated = Options(draws, chains, tune, method), read_priors(priors)
    if psi_from == "all" and method == "laplace":
        raise MnarError(
            "With psi_from='all' the posterior is far from normal in psi, so method='laplace' "
            "cannot sample it. Leave `method` out."
        )
    if augmented is not None and augmented.study is not study:
        raise DataError("The augmented sample belongs to another study. Pass its own `study`.")
    standard, seed = Standardisation(study), resolve_seed(seed)
    with progress_bar("Sampling the posterior", None, progress) as advance:
        run = Run(JointPrior(standard, stated), augmented, options, seed, advance)
        values, first_step = (run.everything(), None) if psi_from == "all" else run.cut()
    return Posterior(
        standard.to_draws(values),
        stated,
        psi_from,
        augmented,
        seed,
        asdict(options),
        run.diagnostics,
        (*study.notes, *run.notes),
        tuple(run.notes),
        first_step,
    )
