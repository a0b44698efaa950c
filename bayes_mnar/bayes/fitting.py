"""Fitting the selection model to a study, before or after its follow-up."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from bayes_mnar.bayes.posterior import Posterior
from bayes_mnar.bayes.samplers import CHAINS, DRAWS, TUNE, Sampler
from bayes_mnar.bayes.samplers.sampling import sample_posterior
from bayes_mnar.data.augmented import Augmented
from bayes_mnar.data.study import Study, read_study
from bayes_mnar.inference.residuals import better_family_note
from bayes_mnar.model.priors import PsiFrom
from bayes_mnar.model.selection import SelectionModel


def fit(
    model: SelectionModel,
    data: pd.DataFrame,
    *,
    priors: Mapping[str, Any] | None = None,
    psi_from: PsiFrom = "follow-up",
    draws: int = DRAWS,
    chains: int = CHAINS,
    tune: int = TUNE,
    method: Sampler = "auto",
    seed: int | None = None,
    drop_incomplete: bool = False,
    progress: bool | None = None,
) -> Posterior:
    """Sample the posterior of the selection model, from data whose outcome has gaps.

    Parameters
    ----------
    model : SelectionModel
        The formulas, the link and the family.
    data : pandas.DataFrame
        The study, with the outcome blank where it is missing.
    priors : dict, optional
        ``{parameter: Prior}`` or ``{parameter: {term: Prior}}``, in the data's own units.
        Terms without a prior get a weak default that does not depend on those units.
    psi_from : {"follow-up", "all"}, default "follow-up"
        The first lets psi learn from recovered outcomes alone, so here it keeps its prior. The
        second lets it learn from the shape of the residuals too, and takes skewness for MNAR.
    draws, chains, tune : int, default 500, 4 and 400
        There are ``draws * chains`` draws in all. `tune` is the warm-up of a NUTS chain.
    method : {"auto", "laplace", "nuts", "pymc"}, default "auto"
        ``"laplace"`` corrects Laplace's approximation by Metropolis steps. ``"nuts"`` uses NUTS.
        ``"auto"`` takes the first, and the second where the steps would be too slow. ``"pymc"``
        compiles the PyMC models, and samples every step from them by NUTS.
    seed : int, optional
        Fixes the draws.
    drop_incomplete : bool, default False
        Leave out, and count, the rows with a missing or infinite covariate.
    progress : bool, optional
        Whether to show a progress bar. The default is to do so in a terminal or notebook.

    Returns
    -------
    Posterior
        The draws, for `robust_design`.

    References
    ----------
    Plummer (2015), "Cuts in Bayesian graphical models", Statistics and Computing 25.

    Examples
    --------
    >>> import bayes_mnar as bm
    >>> truth = bm.load_scenario("example1")
    >>> data, complete = truth.generate(seed=1)
    >>> posterior = bm.fit(truth.model, data, draws=50, seed=1)
    >>> round(float(posterior.to_frame().loc[("beta", "x"), "mean"]))
    -2
    """
    study = read_study(model, data, drop_incomplete)
    advice = better_family_note(study)
    posterior = fit_study(
        study,
        priors=priors,
        psi_from=psi_from,
        draws=draws,
        chains=chains,
        tune=tune,
        method=method,
        seed=seed,
        progress=progress,
    )
    return replace(posterior, notes=(*posterior.notes, advice)) if advice else posterior


def fit_study(
    study: Study,
    augmented: Augmented | None = None,
    *,
    priors: Mapping[str, Any] | None = None,
    **options: Any,
) -> Posterior:
    """`fit` for rows that have been checked, with the `augmented` sample of any follow-up."""
    return Posterior(**sample_posterior(study, augmented, priors, **options))
