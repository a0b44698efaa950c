"""After the follow-up: the test for MNAR, and the posterior again."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_mnar import limits
from bayes_mnar.bayes import Posterior, fit_study
from bayes_mnar.data.study import read_study
from bayes_mnar.errors import DataError, FitError, ModelError, listing, require_choice, warn
from bayes_mnar.followup.drawing import FEW
from bayes_mnar.followup.follow_up import FollowUp
from bayes_mnar.followup.guards import guard_notes
from bayes_mnar.followup.plan import Plan
from bayes_mnar.followup.recovered import join
from bayes_mnar.followup.unreachable import reachable_fit_notes
from bayes_mnar.followup.verdict import MnarTest
from bayes_mnar.frames import with_column
from bayes_mnar.inference.lrt import NestedTest
from bayes_mnar.inference.methods import METHODS, make_test, sample_of
from bayes_mnar.model.priors import overlaid, read_priors
from bayes_mnar.notes import Kind, without

_SMALL_SAMPLE = "method='firth' (--method firth) or method='simulated'"


def mnar_test(
    plan: Plan | FollowUp,
    recovered: pd.DataFrame | pd.Series | None = None,
    *,
    method: str = "lrt",
    alpha: float = 0.05,
    missingness: str | None = None,
    replicates: int = 1999,
    seed: int | None = None,
) -> MnarTest:
    """Test whether the outcomes are missing not at random.

    Parameters
    ----------
    plan, recovered
        A plan, and a data frame with the id and outcome columns. A contact without a row or a
        value did not answer. Or else the result of `external_follow_up` alone.
    method
        ``"lrt"`` is the paper's test. For few recovered values or separation, ``"firth"``
        penalises the likelihood and ``"simulated"`` takes the p-value from `replicates` samples
        under the fitted null model, drawn from `seed`.
    missingness
        Other terms for the mechanism than those planned, from the same covariates.
    """
    require_choice("method", method, METHODS)
    alpha = limits.proportion("alpha", alpha)
    follow_up = follow_up_of(plan, recovered, missingness)
    if isinstance(plan, Plan) and follow_up.study is plan.study:
        # Weeks may have passed since the plan warned of it.
        for doubt in (note for note in follow_up.doubts if note in plan.notes):
            warn(doubt)
    sample, names = follow_up.augmented, follow_up.study.terms.names
    own = plan if isinstance(plan, Plan) else None
    binary = sample_of(sample.study, sample.rows, *sample.w_and_z, offset=sample.offset)
    seed, response = own.seed if seed is None and own else seed, binary.response
    test = make_test(binary, method, replicates=replicates, seed=seed)
    labels = np.array(names["lam"] + names["psi"], dtype=object)
    notes, fit = _aliasing_notes(test, labels), test
    separated = labels[test.estimable][test.full.separated].tolist()
    if test.full.separated[-test.df :].any():
        if method == "lrt":
            raise FitError(
                f"Separation: the terms {listing(separated)} tell recovered units from respondents "
                f"perfectly, so psi has no finite estimate. Use {_SMALL_SAMPLE}."
            )
        fit = make_test(binary, "firth")
        notes.append(
            warn("Separation leaves psi no finite estimate, so the estimates are Firth's.")
        )
    elif separated:
        notes.append(
            warn(
                f"Separation in w: {listing(separated)} have no finite estimate, because some "
                "group has only respondents or only recovered units. Such units say nothing about "
                "psi, and the test rests on the others."
            )
        )
    fewest = int(min(response.sum(), len(response) - response.sum()))
    if method == "lrt" and fewest < max(FEW, 5 * len(test.terms)):
        notes.append(
            warn(
                f"With {int(response.sum()):,} recovered values and {len(test.terms)} coefficients "
                f"against {int(len(response) - response.sum()):,} respondents, the chi-square "
                f"p-value is rough. Confirm it with {_SMALL_SAMPLE}."
            )
        )
    notes += [*test.notes, *follow_up.notes]
    return MnarTest(method, alpha, follow_up, test, fit, own, tuple(notes))


def update(
    plan: Plan | FollowUp,
    recovered: pd.DataFrame | pd.Series | None = None,
    *,
    priors: Any = None,
    psi_from: str | None = None,
    missingness: str | None = None,
    seed: int | None = None,
    **options: Any,
) -> Posterior:
    """The posterior with the recovered outcomes.

    `priors` replace the plan's for the parameters or terms that they name. `psi_from` defaults to
    the plan's. `options` are those of `fit`.
    """
    follow_up = follow_up_of(plan, recovered, missingness)
    posterior = fit_study(
        follow_up.study,
        follow_up.augmented,
        priors=overlaid(follow_up.priors, read_priors(priors), follow_up.study.terms.names),
        psi_from=psi_from or follow_up.psi_from,
        seed=seed,
        **options,
    )
    return replace(posterior, notes=tuple(dict.fromkeys([*posterior.notes, *follow_up.notes])))


def follow_up_of(plan: Any, recovered: Any, missingness: str | None) -> FollowUp:
    """The follow-up that the arguments of `mnar_test` describe."""
    if isinstance(plan, Plan) and recovered is not None:
        follow_up = join(plan, recovered)
    elif isinstance(plan, FollowUp) and recovered is None:
        follow_up = plan
    else:
        raise DataError(
            "Give a plan (from draw_plan or load_plan) with a data frame of recovered values, or "
            "the result of external_follow_up alone."
        )
    study = follow_up.study
    if missingness is None or missingness == study.model.missingness:
        return follow_up
    model = study.model.replace(missingness=missingness)
    absent = [name for name in model.covariates if name not in study.frame]
    if absent:
        raise ModelError(
            f"The plan does not hold {listing(absent)}. `missingness` can use only the "
            f"covariates that it was drawn with: {listing(study.frame.columns)}."
        )
    fresh = read_study(model, with_column(study.frame, model.outcome, model.labelled(study.raw)))
    study = replace(study, model=model, frame=fresh.frame)
    note = (
        f"The mechanism is {missingness!r}, not the one planned. Say so when you report the test."
    )
    kept = without(follow_up.notes, Kind.LACK_OF_FIT)
    reachable = reachable_fit_notes(study, plan.unreachable) if isinstance(plan, Plan) else []
    notes = tuple(dict.fromkeys([note, *guard_notes(study), *reachable, *kept]))
    return replace(follow_up, study=study, notes=notes)


def _aliasing_notes(test: NestedTest, labels: np.ndarray) -> list[str]:
    """A region can make terms constant or alike. In w that is harmless, in z it is not."""
    in_w = np.arange(len(labels)) < len(test.sample.w)
    lost_w, lost_z = (labels[~test.estimable & part].tolist() for part in (in_w, ~in_w))
    if not test.df:
        raise FitError(
            f"On the augmented sample, {listing(lost_z)} is constant or collinear with w, so there "
            "is nothing to test. Check the recovered values, or change `missingness`."
        )
    notes = []
    if lost_w:
        notes.append(
            f"Inside the region, {listing(lost_w)} is constant or follows from the other terms of "
            "w, and was left out. The p-value is not affected, but lam describes the region alone."
        )
    if lost_z:
        notes.append(
            warn(
                f"Inside the region, {listing(lost_z)} is constant or follows from other terms, "
                f"and was left out. So the test has {test.df} degrees of freedom."
            )
        )
    return notes
