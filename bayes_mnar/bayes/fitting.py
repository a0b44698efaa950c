"""Fitting the selection model to a study, before or after its follow-up.

`fit` reads the data, and fits each outcome on its own. `samplers.sampling` does the sampling.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import pandas as pd

from bayes_mnar.bayes.posterior import Posterior
from bayes_mnar.bayes.samplers import DEFAULT_CHAINS, DEFAULT_DRAWS, DEFAULT_TUNE, Sampler
from bayes_mnar.bayes.samplers.sampling import sample_posterior
from bayes_mnar.bayes.survival import fit_survival
from bayes_mnar.data.augmented_sample import AugmentedSample
from bayes_mnar.data.cohort import read_cohort
from bayes_mnar.data.residuals import warn_of_better_family
from bayes_mnar.data.studies import find_outcome_positions, read_studies
from bayes_mnar.data.study import Study
from bayes_mnar.errors import (
    DataError,
    FitError,
    MnarError,
    hold_warnings,
    run_for_each_outcome,
    warn,
)
from bayes_mnar.model.outcome_models import Models, build_outcome_models
from bayes_mnar.model.priors import PsiFrom, is_empirical, read_priors
from bayes_mnar.model.survival import refuse_survival_outcome
from bayes_mnar.notes import Note
from bayes_mnar.numerics.workers import progress_bar, resolve_seed, run_tasks
from bayes_mnar.parameter_draws.posteriors import Posteriors


def fit(
    model: Models,
    data: pd.DataFrame,
    *,
    priors: Mapping[str, Any] | None = None,
    psi_from: PsiFrom = "follow-up",
    draws: int = DEFAULT_DRAWS,
    chains: int = DEFAULT_CHAINS,
    tune: int = DEFAULT_TUNE,
    method: Sampler = "auto",
    seed: int | None = None,
    drop_incomplete: bool = False,
    progress: bool | None = None,
    responded: str | None = None,
) -> Any:
    """Sample the posterior of the selection model, from data with missing outcomes.

    The outcome has its family's density f(y | x), and its probability pi of being missing has
    ``g(pi) = w'lam + z'psi``. Here w holds the covariate terms of the missingness model, and z the
    terms that involve the outcome, so psi = 0 is MAR. Missing outcomes are integrated out. The
    model treats the units as independent and equally weighted, so it ignores any survey design.

    Parameters
    ----------
    model : SelectionModel, str or list
        The formulas, the link and the family. For several outcomes, give a list of models or a
        formula such as ``"cost + visits ~ age"``. The families of a formula are chosen from the
        data. An outcome among several that cannot be fitted is left out, with a warning. The models
        must have the same link, survey design and `gaps`. It is an error if an outcome is also a
        covariate, equals another outcome, or has no missing value.
    data : pandas.DataFrame
        The study, with the outcome blank where it is missing.
    priors : dict, optional
        ``{parameter: Prior}`` or ``{parameter: {term: Prior}}``, in the data's own units. A PyMC
        distribution such as ``pm.Normal.dist(0, 0.1)``, or a Bambi prior, can replace a `Prior`.
        ``{"psi": "empirical"}`` selects a prior that was estimated from real missing data. With
        several outcomes, put the priors of one under its name, as in ``{"cost": {"psi": prior}}``.
        Priors outside a name apply to every outcome, each in its own units. See the notes for the
        defaults.
    psi_from : {"follow-up", "all"}, default "follow-up"
        With ``"follow-up"`` the result is a cut posterior: only recovered outcomes inform psi, so
        psi keeps its prior here, and the other parameters are drawn given psi. With ``"all"`` it
        is the ordinary joint posterior, in which the shape of the residuals informs psi too. That
        mistakes skewness for MNAR. It warns if the residuals fail the Jarque-Bera test at 1%, and
        psi has moved by half a standard deviation of the cut posterior or its spread has halved.
    draws, chains, tune : int, default 500, 4 and 400
        The draws per chain (at least 25), the chains, and the tuning steps of a NUTS chain (at
        least 60). There are ``draws * chains`` draws in all, and at most 200,000.
    method : {"auto", "laplace", "nuts", "pymc"}, default "auto"
        The sampler.

        - ``"laplace"``: Laplace's approximation, corrected by independence Metropolis steps. It
          cannot be combined with ``psi_from="all"``.
        - ``"nuts"``: nutpie's NUTS on a NumPy gradient, preconditioned by that approximation.
        - ``"auto"``: ``"laplace"``, but ``"nuts"`` where the Metropolis steps would converge too
          slowly, and always with ``psi_from="all"``.
        - ``"pymc"``: nutpie's NUTS on the compiled PyMC models. Only this method compiles with
          PyTensor, and it takes minutes where the others take seconds.
    seed : int, optional
        Makes the draws reproducible, on the same machine and library versions.
    drop_incomplete : bool, default False
        Leave out, and count, the rows with a missing or infinite covariate.
    progress : bool, optional
        Whether to show a progress bar. The default is to do so in a terminal or notebook.
    responded : str, optional
        The name of a yes-or-no column that says who returned stage one. Only the other units may
        be contacted.

    Returns
    -------
    Posterior, Posteriors or SurvivalPosterior
        The draws, for `robust_design` and `required_budget`. Several outcomes give `Posteriors`.
        A censored outcome, such as ``"Surv(time, dead) ~ age"``, gives a `SurvivalPosterior`. It
        takes one prior, on psi, and neither `responded` nor `psi_from`.

    Warns
    -----
    ConvergenceWarning
        If NUTS, after a second run with smaller steps, still has a divergence, a bulk or tail
        effective sample size below 400, or an R-hat above 1.01 (1.05 for the short chains given
        psi). Also if Metropolis steps end more than 0.01 from the posterior in total variation.
    MnarWarning
        If in a tenth of the draws psi changes the log odds by more than 6 per residual standard
        deviation, which suggests a prior in the wrong units. More than 60 is an error. For counts
        and amounts, also if a tenth of the draws give the missing outcomes an unbounded mean.

    Notes
    -----
    The default priors are set on centred and whitened terms, so they do not depend on the units
    or the origin of any column. Below, s is the respondents' residual standard deviation, and k
    is 1 for the logit link, 0.55 for probit and 0.71 for cloglog.

    - ``beta``: Normal(0, 2.5 sd(y)) about the respondents' mean for a normal or Student-t outcome.
      For other families, Normal(0, 2.5) about the respondents' overall level.
    - ``sigma``: LogNormal(log s, 1). ``spread``: Normal(0, 1) about log s.
    - ``nu``: LogNormal(log 10, 1). ``shape``: LogNormal(log 2, 2). ``steps``: LogNormal(0, 1.5).
    - ``lam``: Normal(0, 2.5 k), with z centred on the respondents' regression.
    - ``psi``: a change of s in the outcome changes the linear predictor by Normal(0, 0.5 k). The
      terms of a vector psi share that variance.

    A prior that you give for a term is its marginal prior. The other terms keep the default,
    conditional on that term.

    The default prior of psi is wide, and predicts about twice the power found with real missing
    data. Under the empirical prior, a change of s changes the linear predictor by Student's t
    with 3 degrees of freedom and scale 0.125 k. Its source studies are mostly American surveys,
    whose outcomes seldom cause their own absence directly. For a sensitive item such as income,
    specify your own prior.

    Only psi may have a mixture or a fixed value as its prior, and not with ``psi_from="all"`` or
    ``method="pymc"``. Each term of psi has the mixture independently of the others.

    With more than 20,000 rows, ``"auto"`` does not switch to NUTS. The Metropolis steps given psi
    are then skipped, with a note, if Laplace's approximation is within 0.05 of the exact posterior
    in total variation. Outcome terms that are not linear in the outcome make a fit about ten times
    as slow.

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
    models = build_outcome_models(model, {"family": "auto"})
    seed = resolve_seed(seed)
    if models[0].survival is not None:
        if responded is not None or psi_from != "follow-up":
            raise refuse_survival_outcome(
                "responded=" if responded else "psi_from=", "Leave it out."
            )
        study, _ = read_cohort(models[0], data, drop_incomplete=drop_incomplete)
        sampling = {"draws": draws, "chains": chains, "tune": tune, "seed": seed}
        return fit_survival(study, priors, method=method, **sampling)
    studies = read_studies(models, data, drop_incomplete=drop_incomplete, responded=responded)

    def fit_outcome(
        study: Study, priors: Mapping[str, Any] | None, *, progress: bool | None
    ) -> Posterior:
        """Fit one outcome, and add a note if another family would suit it better."""
        advice = warn_of_better_family(study)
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

    workers = 1 if method == "pymc" else None  # PyMC is called from one thread at a time.
    return fit_each_outcome(studies, priors, fit_outcome, progress=progress, workers=workers)


def fit_study(
    study: Study,
    augmented: AugmentedSample | None = None,
    *,
    priors: Mapping[str, Any] | None = None,
    **options: Any,
) -> Posterior:
    """Fit one outcome whose rows have been checked, with the `augmented` sample of any follow-up.

    The `options` are those of `sample_posterior`.
    """
    return Posterior(**sample_posterior(study, augmented, priors, **options))


def split_priors_by_outcome(
    studies: Sequence[Study], priors: Mapping[str, Any] | None
) -> list[Any]:
    """Return each study's priors: those for all outcomes, overruled by any under its own name."""
    if len(studies) == 1 or not isinstance(priors, Mapping):
        return [priors] * len(studies)
    outcome_names = {name for study in studies for name in (study.column, study.model.outcome)}
    by_outcome = {
        name: entry
        for name, entry in priors.items()
        if name in outcome_names and isinstance(entry, Mapping)
    }
    shared = {name: entry for name, entry in priors.items() if name not in by_outcome}
    priors_by_study = [dict(shared) for _ in studies]
    for name, outcome_priors in by_outcome.items():
        for position in find_outcome_positions(studies, name):
            priors_by_study[position] |= outcome_priors
    return priors_by_study


class FitOutcome(Protocol):
    """Fits one outcome, from its study and its own priors."""

    def __call__(
        self, study: Study, priors: Mapping[str, Any] | None, /, *, progress: bool | None
    ) -> Posterior:
        """Return the outcome's posterior."""


class _Attempt(NamedTuple):
    """How the fit of one among several outcomes ended."""

    result: Posterior | MnarError
    held_warnings: list[Note]


def fit_each_outcome(
    studies: Sequence[Study],
    priors: Mapping[str, Any] | None,
    fit_outcome: FitOutcome,
    *,
    progress: bool | None,
    workers: int | None = None,
) -> Posterior | Posteriors:
    """Fit each study with `fit_outcome`: one directly, and several on threads.

    An outcome among several that cannot be fitted is left out of the `Posteriors`, with a warning.
    """
    if len(studies) == 1:
        return fit_outcome(studies[0], priors, progress=progress)

    outcomes = [study.model.outcome for study in studies]
    finished = []
    with progress_bar("Sampling the posteriors", len(studies), show=progress) as advance:
        tasks = zip(studies, split_priors_by_outcome(studies, priors), strict=True)
        for attempt in run_tasks(partial(_attempt_fit, fit_outcome), tasks, workers=workers):
            finished.append(attempt)
            advance()
    attempts = dict(zip(outcomes, finished, strict=True))
    posteriors = {
        outcome: attempt.result
        for outcome, attempt in attempts.items()
        if not isinstance(attempt.result, MnarError)
    }

    report = partial(_report_attempt, attempts, has_any_fit=bool(posteriors))
    notes_by_outcome = run_for_each_outcome(outcomes, report)
    notes = [note for outcome_notes in notes_by_outcome.values() for note in outcome_notes]
    if _has_shared_psi_prior_in_units(priors):
        message = (
            "The same prior on psi applies to every outcome, in its units. To give one outcome a "
            f"prior of its own, write priors={{{outcomes[0]!r}: {{'psi': ...}}}}."
        )
        notes.append(Note(message))
    return Posteriors(posteriors, tuple(studies), tuple(notes))


def _attempt_fit(fit_outcome: FitOutcome, task: tuple[Study, Mapping[str, Any] | None]) -> _Attempt:
    """Fit a study under its priors, and hold back the warnings and any error for later."""
    study, priors = task
    with hold_warnings() as held_warnings:
        try:
            return _Attempt(fit_outcome(study, priors, progress=False), held_warnings)
        except MnarError as error:
            return _Attempt(error, held_warnings)


def _report_attempt(
    attempts: Mapping[str, _Attempt], outcome: str, *, has_any_fit: bool
) -> list[Note]:
    """Issue one outcome's held warnings, and return a warning of its failure if it failed.

    Its error is raised instead if the call itself is wrong: if no outcome could be fitted, or if
    the cause lies neither in the fit nor in the data.
    """
    result, held_warnings = attempts[outcome]
    for note in held_warnings:
        warn(note)
    if not isinstance(result, MnarError):
        return []
    if not has_any_fit or not isinstance(result, FitError | DataError):
        raise result
    message = (
        f"{outcome!r} could not be fitted, so it is left out of the design and its predictions. "
        f"It can still be collected, tested and estimated. The cause: {result}"
    )
    return [warn(message)]


def _has_shared_psi_prior_in_units(priors: Mapping[str, Any] | None) -> bool:
    """Return whether all outcomes get one prior on psi that is not scaled to each of them."""
    if not isinstance(priors, Mapping) or "psi" not in priors:
        return False
    return not is_empirical(read_priors({"psi": priors["psi"]}))
