"""Checking a fit's options, and running its samplers.

The cut posterior and the joint posterior: which sampler runs, and what it has to report.
"""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any, get_args

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.bayes.compat import pymc_session
from bayes_mnar.bayes.models.joint_prior import JointPrior
from bayes_mnar.bayes.models.likelihood import JointLikelihood, Mechanism, Observations, theorem_1
from bayes_mnar.bayes.models.standardisation import Standardisation
from bayes_mnar.bayes.samplers import CHAINS, DRAWS, TUNE, Options, Sampler, metropolis, nuts
from bayes_mnar.bayes.samplers import metropolis as marginal
from bayes_mnar.bayes.samplers.laplace import (
    ANCHORS,
    Approximation,
    Density,
    approximate,
    approximate_given,
    ridge,
)
from bayes_mnar.data.augmented_sample import Augmented
from bayes_mnar.data.residuals import learnt_from_shape
from bayes_mnar.data.study import Study
from bayes_mnar.errors import (
    ConvergenceWarning,
    DataError,
    MnarError,
    ModelError,
    require_choice,
    warn,
)
from bayes_mnar.model.priors import PsiFrom, read_priors
from bayes_mnar.notes import Kind, Note, Severity
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import Advance, make_rng, progress_bar, resolve_seed
from bayes_mnar.parameter_draws.stratification import stratified

LARGE = 20_000
"""Beyond this many units NUTS runs only on request, and step 2 may go uncorrected."""
DIAGNOSTICS = (
    "sampler",
    "chains",
    "steps",
    "acceptance",
    "distance",
    "r_hat",
    "ess",
    "divergences",
)
_PROBES, _NEAR_ENOUGH, _USUAL_STEPS = 200, 0.05, 5
_FOR_DESIGN = 0.1
"""The total variation at which the steps of a fit for a design stop."""
_FURTHEST, _OFTEN = 0.5, 0.1
# Log odds for each residual standard deviation: beyond belief, and beyond the quadrature.
_STEEP, _TOO_STEEP = 6.0, 60.0
_ADVICE = (
    "Look for a category with almost no missing units or respondents and merge it, or narrow "
    "a very wide prior"
)
_Sampler = Callable[[np.random.Generator, bool], nuts.Chains]


def expected_steps(study: Study, options: Options, psi_from: PsiFrom) -> float:
    """About how far a fit advances its progress bar. Each run of NUTS adds what it needs."""
    if psi_from == "all" or options.method in ("nuts", "pymc"):
        return nuts.DRAW_COST * options.total
    corrections = 0 if len(study) > LARGE else _USUAL_STEPS
    modes = ANCHORS * len(study.terms.names["psi"])
    return 1.1 * (modes + corrections * options.total * metropolis.STEP_COST)


@dataclass
class Sampling:
    """One fit's settings, and the record of what its samplers did."""

    prior: JointPrior
    augmented: Augmented | None
    options: Options
    seed: int
    advance: Advance
    for_design: bool = False
    """Whether the draws serve a design alone, which a small error in their spread does not move."""
    notes: list[str] = field(default_factory=list)
    _rows: dict[str, dict[str, Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.prior.is_mixed and self.options.method == "pymc":
            raise ModelError(
                "method='pymc' cannot take a mixture or a fixed value for psi. Leave method= out, "
                "or sample model.to_pymc(data, priors)."
            )

    @property
    def diagnostics(self) -> pd.DataFrame:
        """A row for each sampler whose draws were kept."""
        table = pd.DataFrame(self._rows.values(), pd.Index(list(self._rows), name="step"))
        return table.reindex(columns=DIAGNOSTICS).astype(dict.fromkeys(DIAGNOSTICS[1:], float))

    def cut(self) -> tuple[Floats, Floats | None]:
        """Standard values from the cut posterior, and those of psi and lam from its step 1."""
        prior, size = self.prior, self.prior.standard.at["psi"].stop
        if self.augmented is None:
            self._rows["psi"] = {"sampler": "quantiles of the prior"}
            first, psi = None, prior.draw_psi(self.options.total, make_rng(self.seed, "psi"))
        else:
            first = self._step_1(theorem_1(prior.standard, self.augmented))
            psi = prior.positions(first[:, :size])
        self._check_steepness(prior.values(psi))
        psi = self._within_tail(psi)
        observed = Observations(prior.standard, self.augmented)
        target = Density(prior, JointLikelihood(observed), size)
        approximation = approximate_given(
            target, psi, self.advance, ANCHORS // (1 + self.for_design)
        )
        if self.options.method == "pymc":
            steepness = observed.steepness(prior.values(approximation.centres))
            approximation = replace(approximation, target=_in_pymc(target, observed, steepness))
        *others, last = (name for name in self._study.terms.parameters if name != "psi")
        step = f"{', '.join(others)} and {last} given psi"
        by_nuts = partial(nuts.sample_given, approximation, self.options, self.advance)
        values = self._draw(step, approximation, by_nuts, may_skip=True)
        if not approximation.converged and self._rows[step]["sampler"] == "NUTS":
            self._doubt(f"The mode of {step} was not found for every psi. {_ADVICE}.")
        self._check_grid(observed, values)
        return values, first

    def _step_1(self, mechanism: Mechanism) -> Floats:
        if self.prior.is_mixed:
            return self._step_1_by_parts(mechanism)
        target = Density(self.prior, mechanism)
        if self.options.method == "pymc":
            from bayes_mnar.bayes.models.pymc_models import compiled_density, follow_up_model

            model = follow_up_model(self.prior, mechanism)
            density = compiled_density(model, self.prior, mechanism.size)
            target = replace(target, pymc_density=density)
        return self.draw_once("psi", target)

    def _step_1_by_parts(self, mechanism: Mechanism) -> Floats:
        """Each part of a mixture is sampled alone, and counts by its marginal likelihood."""
        parts = self.prior.components
        weights, _, error = marginal.weighed(parts, mechanism, self.seed)
        if len(parts) > 1 and not error < marginal.NOISY:
            self._doubt(f"The weights of the mixture's parts may be off by {error:.0%}. {_ADVICE}.")
        shares = stratified(self.options.total, 1, make_rng(self.seed, "parts"))[:, 0]
        picks = np.cumsum(weights[:-1]).searchsorted(shares)
        first = np.empty((len(picks), mechanism.size))
        for i in np.unique(picks):
            own = replace(self, prior=parts[i][1])  # It shares the notes and the diagnostics.
            drawn = own.draw_once(f"psi, part {i + 1}", Density(own.prior, mechanism))
            first[picks == i] = drawn[picks == i]
        return first

    def draw_once(self, step: str, target: Density) -> Floats:
        """Standard values from one posterior, with any fixed coordinates at 0."""
        approximation = approximate(target, self.options.total)
        centre, root = approximation.centres[0], approximation.root(0)
        by_nuts = partial(nuts.sample, target, centre, root, self.options, self.advance)
        return self._draw(step, approximation, by_nuts)

    def _draw(
        self, step: str, approximation: Approximation, by_nuts: _Sampler, may_skip: bool = False
    ) -> Floats:
        """Standard values from the approximation's target, by the sampler that the options name.

        Only step 2 `may_skip` the correction: psi is what users publish, and it costs less.
        """
        rng, method = make_rng(self.seed, step), self.options.method
        large = approximation.target.likelihood.count > LARGE
        may_switch = method != "laplace" and not large
        if method not in ("nuts", "pymc"):
            found = None
            if may_skip and large:
                found = metropolis.uncorrected(approximation, rng, _PROBES)
            if found is None or not found.distance < _NEAR_ENOUGH:
                persist = method == "laplace" and not large
                aim = _FOR_DESIGN if self.for_design else metropolis.AIM
                found = metropolis.correct(
                    approximation, rng, self.advance, persist=persist, aim=aim
                )
            if found.distance < metropolis.TOLERATED or not may_switch:
                self._record_metropolis(step, found)
                return self.prior.values(approximation.positions(found.scores))
            self.notes.append(
                f"The draws of {step} come from NUTS, because that posterior is too far from "
                "normal for Laplace's approximation and Metropolis steps."
            )
        return self.prior.values(approximation.positions(self._by_nuts(step, by_nuts)))

    def _by_nuts(self, step: str, sampler: _Sampler) -> Floats:
        """The sampler's draws, from a second and more careful run if the first shows a fault."""
        rng = make_rng(self.seed, step, 1)
        chains = sampler(rng, False)
        if chains.worth_repeating:
            chains = sampler(rng, True)
        self._record_nuts(step, chains)
        return chains.rows

    def everything(self) -> Floats:
        """Standard values from the plain joint posterior."""
        if self.prior.is_mixed:
            raise ModelError(
                "psi_from='all' cannot take a mixture or a fixed value for psi. Use "
                "psi_from='follow-up', or sample model.to_pymc(data, priors)."
            )
        prior, size = self.prior, self.prior.standard.at["psi"].stop
        observed, rng = Observations(prior.standard, self.augmented), make_rng(self.seed, "psi")
        if self.augmented is None:
            cut = prior.draw_psi(1000, rng)
        else:
            approximation = approximate(
                Density(prior, theorem_1(prior.standard, self.augmented)), 1000
            )
            cut = approximation.positions(
                rng.normal(size=(len(approximation), approximation.free))
            )[:, :size]
        self._check_steepness(prior.values(cut))
        low, middle, high = np.quantile(cut, special.ndtr([-1, 0, 1]), axis=0)
        spread = (high - low) / 2
        target = Density(prior, JointLikelihood(observed))
        frame = ridge(replace(target, first=size), middle, spread)
        if self.options.method == "pymc":
            values = self._everything_in_pymc(target, observed, *frame)
        else:
            values = self._everything_by_scores(target, *frame)
        self._check_grid(observed, values)
        self._check_shape((prior.positions(values[:, :size]) - middle) / spread)
        return values

    def _everything_by_scores(self, target: Density, centre: Floats, root: Floats) -> Floats:
        def sampler(rng: np.random.Generator, careful: bool) -> nuts.Chains:
            nonlocal centre, root
            chains = nuts.sample(
                target, centre, root, self.options, self.advance, rng=rng, careful=careful
            )
            positions = centre + chains.rows @ root.T
            # A second run starts from where the first found the posterior, and with its shape.
            spread = np.cov(chains.rows.T) + 1e-6 * np.eye(len(centre))
            centre, root = positions.mean(axis=0), root @ np.linalg.cholesky(spread)
            return chains._replace(rows=positions)

        return self.prior.values(self._by_nuts("all parameters", sampler))

    def _everything_in_pymc(
        self, target: Density, observed: Observations, centre: Floats, root: Floats
    ) -> Floats:
        steepness = observed.usual_steepness
        while True:
            values = self._everything_by_scores(_in_pymc(target, observed, steepness), centre, root)
            needed = observed.steepness(values)
            # A rule keeps its error near 1e-4 up to half as steep again as it was made for.
            if needed <= 1.5 * steepness:
                return values
            steepness = needed

    def _record_metropolis(self, step: str, found: metropolis.MetropolisRun) -> None:
        self._rows[step] = {
            "sampler": "Laplace and Metropolis" if found.steps else "Laplace",
            "chains": len(found.scores) if found.steps else 0,
            "steps": found.steps,
            "acceptance": found.acceptance,
            "distance": found.distance,
        }
        if not found.steps:
            self.notes.append(
                f"With so many rows, the draws of {step} come from Laplace's approximation. It "
                f"was checked against the exact posterior on {min(_PROBES, len(found.scores))} "
                f"draws, and differs by about {found.distance:.1%} in total variation."
            )
        elif not found.distance < (2 * _FOR_DESIGN if self.for_design else metropolis.TOLERATED):
            other = "" if self.for_design else ", or pass method='nuts'"
            self._doubt(
                f"The draws of {step} may be off by {found.distance:.0%} in total variation, "
                f"because that posterior is far from normal. {_ADVICE}{other}."
            )

    def _record_nuts(self, step: str, chains: nuts.Chains) -> None:
        self._rows[step] = {"sampler": "NUTS", **chains._asdict()}
        if not chains.mixed:
            self._doubt(
                f"The chains of {step} may not have converged: R-hat is {chains.r_hat:.3f} (at "
                f"most {chains.most_r_hat} is wanted), the effective size {chains.ess:,.0f} (at "
                f"least {nuts.LEAST_ESS}), with {chains.divergences:,} divergences. Ask "
                f"for more draws and tune. {_ADVICE}."
            )

    def _doubt(self, message: str) -> None:
        self.notes.append(warn(message, ConvergenceWarning))

    def _check_steepness(self, psi: Floats) -> None:
        steep = np.quantile(np.linalg.norm(psi, axis=1), 0.9) / self._study.model.g.scale
        if steep < _STEEP:
            return
        message = (
            f"In a tenth of the draws of psi, one residual standard deviation of the outcome "
            f"({self.prior.standard.spread:.4g}) moves the log odds of being missing by more than "
            f"{steep:,.0f}. psi is per unit of its term: check the scale of its prior, or state "
            "it with Prior.from_odds_ratio."
        )
        if not steep < _TOO_STEEP:
            raise ModelError(message)
        self.notes.append(warn(message))

    def _within_tail(self, psi: Floats) -> Floats:
        """The coordinates of psi, held for a design where the missing outcomes stay believable.

        Missing units have the respondents' density times exp(psi y). With a tail exp(-y / s), their
        mean is about 1 / (1 - psi s) times the respondents', and has no bound from psi = 1 / s.
        """
        study, prior = self._study, self.prior
        law = study.units.law(study.fitted_values)
        if law.tail_scale is None or not study.model.is_linear:
            return psi
        # The units with the longest tails hold most of the total, so they count for more.
        scale = np.average(study.units.z_slope * law.tail_scale, axis=1, weights=law.mean[0])
        values = prior.values(psi)
        reach = prior.standard.natural(values) @ scale
        if not self.for_design:
            if (share := np.mean(reach > 1)) > _OFTEN:
                text = (
                    f"In {share:.0%} of the draws, psi is too large for the long tail of "
                    f"{study.model.outcome}: the missing outcomes then have a mean that no data "
                    "bound, and the fit is slow. Narrow the prior of psi, use log1p of the outcome "
                    "in the formula, or plan with auto_plan."
                )
                self.notes.append(warn(text))
            return psi
        held = reach > _FURTHEST
        if held.mean() > _OFTEN / 2:
            self.notes.append(
                f"{held.mean():.0%} of the draws of psi would give the missing units over twice "
                f"the respondents' mean of {study.model.outcome}. They were held at that."
            )
        psi = psi.copy()
        psi[held] = prior.positions(values[held] * (_FURTHEST / reach[held, None]))
        return psi

    def _check_grid(self, observed: Observations, values: Floats) -> None:
        some = values[:: len(values) // 50 + 1]
        if not observed.beyond_grid(some, in_pymc=self.options.method == "pymc") < 1e-3:
            self._doubt(
                "The posterior puts missing outcomes far from the respondents' regression, where "
                "the integral over them is inaccurate. Check the priors of the "
                "regression and of psi."
            )

    def _check_shape(self, moved: Floats) -> None:
        """Warn if psi, in deviations of its cut posterior, has learnt from skewed residuals."""
        if shape := learnt_from_shape(self._study, moved):
            self.notes.append(
                warn(
                    f"psi_from='all' has moved psi far from what the prior and any follow-up say, "
                    f"and {shape}. The joint model takes any such shape for MNAR, so this psi may "
                    "be an artefact. Use psi_from='follow-up', or transform the outcome."
                )
            )

    @property
    def _study(self) -> Study:
        return self.prior.standard.study


def _in_pymc(target: Density, observed: Observations, steepness: float) -> Density:
    """The target with the joint PyMC model's density, compiled once for every value of psi."""
    from bayes_mnar.bayes.models.pymc_models import compiled_density, joint_model

    prior, size = target.prior, target.prior.standard.size
    model = joint_model(prior, observed, steepness, np.zeros((size, 0)))
    return replace(target, pymc_density=compiled_density(model, prior, size))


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
    with session, progress_bar("Sampling the posterior", steps, show=progress) as advance:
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
