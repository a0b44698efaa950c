"""Checking a fit's options, and running its samplers."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import asdict
from typing import Any, get_args

from bayes_mnar.bayes.compat import pymc_session
from bayes_mnar.bayes.models.joint_prior import JointPrior
from bayes_mnar.bayes.models.standardisation import Standardisation
from bayes_mnar.bayes.samplers import CHAINS, DRAWS, TUNE, Options, Sampler
from bayes_mnar.bayes.samplers.steps import Sampling, expected_steps
from bayes_mnar.data.augmented import Augmented
from bayes_mnar.data.study import Study
from bayes_mnar.errors import DataError, MnarError, require_choice, warn
from bayes_mnar.model.priors import PsiFrom, read_priors
from bayes_mnar.notes import Kind, Note, Severity
from bayes_mnar.numerics.workers import progress_bar, resolve_seed


def sample_posterior(
    study: Study,
    augmented: Augmented | None,
    priors: Mapping[str, Any] | None,
    *,
    psi_from: PsiFrom = "follow-up",
    draws: int = DRAWS,
    chains: int = CHAINS,
    tune: int = TUNE,
    method: Sampler = "auto",
    seed: int | None = None,
    progress: bool | None = None,
    for_design: bool = False,
) -> dict[str, Any]:
    """The fields of a `Posterior`. The options are those of `fit`, and see `Sampling`."""
    require_choice("psi_from", psi_from, get_args(PsiFrom))
    options, stated = Options(draws, chains, tune, method), read_priors(priors)
    if psi_from == "all" and method == "laplace":
        raise MnarError(
            "With psi_from='all' the posterior is far from normal in psi, so method='laplace' "
            "cannot sample it. Leave method= out."
        )
    if augmented is not None and augmented.study is not study:
        raise DataError("The augmented sample belongs to another study. Pass its own study.")
    standard, seed = Standardisation(study), resolve_seed(seed)
    session = pymc_session() if method == "pymc" else nullcontext()
    steps = expected_steps(study, options, psi_from)
    with session, progress_bar("Sampling the posterior", steps, progress) as advance:
        run = Sampling(JointPrior(standard, stated), augmented, options, seed, advance, for_design)
        values, first_step = (run.everything(), None) if psi_from == "all" else run.cut()
    run.notes += _survey_notes(study, augmented)
    return {
        "draws": standard.to_draws(values),
        "priors": stated,
        "psi_from": psi_from,
        "augmented": augmented,
        "seed": seed,
        "options": asdict(options),
        "diagnostics": run.diagnostics,
        "notes": (*study.notes, *run.notes),
        "own_notes": tuple(run.notes),
        "first_step": first_step,
    }


def _survey_notes(study: Study, augmented: Augmented | None) -> list[Note]:
    if study.survey_design is None:
        return []
    text = (
        "The posterior takes the units as independent and equal. It does not allow for "
        f"{study.model.survey!r}, so its intervals can be too narrow and its mean describes the "
        "sample. It serves for planning. Publish the results of mnar_test and estimate."
    )
    if augmented is None:  # Planning is its only use so far, and `corrected` warns for itself.
        return [Note(text, Kind.POSTERIOR_ONLY, Severity.WARNING)]
    return [warn(text, kind=Kind.POSTERIOR_ONLY)]
