"""Fitting the selection model to a study, before or after its follow-up."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from bayes_mnar.bayes.posterior import Posterior
from bayes_mnar.bayes.samplers import CHAINS, DRAWS, TUNE, Sampler
from bayes_mnar.bayes.samplers.sampling import sample_posterior
from bayes_mnar.data.augmented_sample import Augmented
from bayes_mnar.data.residuals import better_family_note
from bayes_mnar.data.studies import named, read_studies
from bayes_mnar.data.study import Study
from bayes_mnar.errors import (
    DataError,
    FitError,
    MnarError,
    hold_warnings,
    run_for_each_outcome,
    warn,
)
from bayes_mnar.model.outcome_models import Models, models_of
from bayes_mnar.model.priors import PsiFrom, is_empirical, read_priors
from bayes_mnar.notes import Note
from bayes_mnar.numerics.workers import progress_bar, resolve_seed, run_tasks
from bayes_mnar.parameter_draws.posteriors import Posteriors


def fit(
    model: Models,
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
    responded: str | None = None,
) -> Any:
    """Sample the posterior of the selection model, from data whose outcome has gaps.

    Parameters
    ----------
    model : SelectionModel, str or list
        The formulas, the link and the family. Several outcomes are a list of models, or a formula
        such as ``"cost + visits ~ age"``, whose families are chosen from the data.
    data : pandas.DataFrame
        The study, with the outcome blank where it is missing.
    priors : dict, optional
        ``{parameter: Prior}`` or ``{parameter: {term: Prior}}``, in the data's own units.
        Terms without a prior get a weak default that does not depend on those units. Those
        of one among several outcomes go under its name, as in ``{"cost": {"psi": prior}}``.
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
    responded : str, optional
        The yes-or-no column of who returned stage one. Only the others may be contacted.

    Returns
    -------
    Posterior or Posteriors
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
    models = models_of(model, {"family": "auto"})
    studies = read_studies(models, data, drop_incomplete=drop_incomplete, responded=responded)
    options: dict[str, Any] = {"psi_from": psi_from, "draws": draws, "chains": chains, "tune": tune}
    options |= {"method": method, "seed": resolve_seed(seed)}

    def one(study: Study, priors: Mapping[str, Any] | None, progress: bool | None) -> Posterior:
        advice = better_family_note(study)
        posterior = fit_study(study, priors=priors, progress=progress, **options)
        return replace(posterior, notes=(*posterior.notes, advice)) if advice else posterior

    return fit_each(
        studies, priors, one, progress=progress, workers=1 if method == "pymc" else None
    )


def priors_of(studies: Sequence[Study], priors: Any) -> list[Any]:
    """Each study's priors: those for all, and over them any that stand under its name."""
    if len(studies) == 1 or not isinstance(priors, Mapping):
        return [priors] * len(studies)
    outcomes = {name for study in studies for name in (study.column, study.model.outcome)}
    own = [name for name in priors if name in outcomes and isinstance(priors[name], Mapping)]
    each = [{name: priors[name] for name in priors if name not in own} for _ in studies]
    for name in own:
        for at in named(studies, name):
            each[at] |= priors[name]
    return each


def fit_each(
    studies: Sequence[Study],
    priors: Any,
    one: Callable[[Study, Any, bool | None], Any],
    progress: bool | None,
    workers: int | None = None,
) -> Any:
    """The fit of one study, or `Posteriors` of several, which name any that could not be fitted."""
    if len(studies) == 1:
        return one(studies[0], priors, progress)

    def attempt(pair: tuple[Study, Any]) -> tuple[Any, list[Note]]:
        with hold_warnings() as held:
            try:
                return one(*pair, False), held
            except MnarError as error:
                return error, held

    names, tried = [study.model.outcome for study in studies], []
    with progress_bar("Sampling the posteriors", len(studies), show=progress) as advance:
        pairs = zip(studies, priors_of(studies, priors), strict=True)
        for result in run_tasks(attempt, pairs, workers=workers):
            tried.append(result)
            advance()
    results = dict(zip(names, tried, strict=True))
    fitted = {name: fit for name, (fit, _) in results.items() if not isinstance(fit, MnarError)}

    def reported(name: str) -> list[Note]:
        result, held = results[name]
        for note in held:
            warn(note)
        if name in fitted:
            return []
        if not fitted or not isinstance(result, FitError | DataError):  # The call itself is wrong.
            raise result
        text = (
            f"{name!r} could not be fitted, so the design and its figures leave it out. It can "
            f"still be collected, tested and estimated. The cause: {result}"
        )
        return [warn(text)]

    notes = [note for own in run_for_each_outcome(names, reported).values() for note in own]
    if (
        isinstance(priors, Mapping)
        and "psi" in priors
        and not is_empirical(read_priors({"psi": priors["psi"]}))
    ):
        notes.append(
            Note(
                "The prior on psi is taken in each outcome's own units. To give one outcome a "
                f"prior of its own, write priors={{{names[0]!r}: {{'psi': ...}}}}."
            )
        )
    return Posteriors(fitted, tuple(studies), tuple(notes))


def fit_study(
    study: Study,
    augmented: Augmented | None = None,
    *,
    priors: Mapping[str, Any] | None = None,
    **options: Any,
) -> Posterior:
    """`fit` for rows that have been checked, with the `augmented` sample of any follow-up."""
    return Posterior(**sample_posterior(study, augmented, priors, **options))
