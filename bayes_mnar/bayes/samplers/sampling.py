"""Sampling a posterior: which sampler runs for each step, and what it has to report.

The *cut posterior* (Plummer 2015) is the default, and has two steps:

1. psi is drawn from its posterior given the augmented sample alone, by the likelihood of Theorem 1.
   Before a follow-up it is drawn from its prior.
2. The other parameters are drawn from the joint model's posterior given each draw of psi.

So the shape of the outcome's distribution cannot inform psi. With ``psi_from="all"`` it can: the
*joint posterior* of all the parameters is then sampled at once, by NUTS.
"""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any, Protocol, TypedDict, get_args

import numpy as np
import pandas as pd
from scipy import special

from bayes_mnar.bayes.compat import pymc_session
from bayes_mnar.bayes.models.joint_prior import JointPrior
from bayes_mnar.bayes.models.likelihood import (
    JointLikelihood,
    Mechanism,
    Observations,
    build_theorem_1_likelihood,
)
from bayes_mnar.bayes.models.standardisation import Standardisation
from bayes_mnar.bayes.samplers import (
    DEFAULT_CHAINS,
    DEFAULT_DRAWS,
    DEFAULT_TUNE,
    Sampler,
    SamplerOptions,
    metropolis,
    nuts,
)
from bayes_mnar.bayes.samplers.laplace import (
    ANCHORS_PER_TERM,
    Approximation,
    Density,
    approximate_given_psi,
    approximate_posterior,
    approximate_ridge,
)
from bayes_mnar.bayes.samplers.marginal_likelihood import MAX_MONTE_CARLO_ERROR, weigh_components
from bayes_mnar.bayes.samplers.sampling_checks import (
    cap_psi_for_tail,
    check_grid,
    check_psi_from_shape,
    check_steepness,
    check_survey_design,
    check_tail,
)
from bayes_mnar.data.augmented_sample import AugmentedSample
from bayes_mnar.data.study import Study
from bayes_mnar.errors import (
    ConvergenceWarning,
    DataError,
    MnarError,
    ModelError,
    require_choice,
    warn,
)
from bayes_mnar.model.priors import Priors, PsiFrom, read_priors
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import Advance, make_rng, progress_bar, resolve_seed
from bayes_mnar.parameter_draws.draws import Draws
from bayes_mnar.parameter_draws.stratification import draw_latin_hypercube

LARGE_STUDY_SIZE = 20_000
"""Beyond this many units NUTS runs only on request, and step 2 may go uncorrected."""
_N_CHECKED_DRAWS = 200
"""The number of uncorrected draws at which the exact posterior is computed."""
_MAX_UNCORRECTED_DISTANCE = 0.05
"""The total variation within which step 2 of a large study goes without Metropolis steps."""
_TARGET_DISTANCE_FOR_DESIGN = 0.1
"""The total variation at which the Metropolis steps of a fit for a design stop."""
_TYPICAL_METROPOLIS_STEPS = 5
_N_PILOT_DRAWS = 1000
"""The draws of psi from the cut posterior that give the joint sampler its centre and scale."""
_STEEPNESS_MARGIN = 1.5
"""A quadrature rule keeps its error near 1e-4 up to this times the steepness it was made for."""

_NUMERIC_DIAGNOSTICS = ("chains", "steps", "acceptance", "distance", "r_hat", "ess", "divergences")
_ADVICE = "Merge any category with almost no missing units or respondents, or narrow a wide prior"


class PosteriorFields(TypedDict):
    """The arguments of `Posterior`, which describes them."""

    draws: Draws
    priors: Priors
    psi_from: PsiFrom
    augmented: AugmentedSample | None
    seed: int
    options: dict[str, Any]
    diagnostics: pd.DataFrame
    notes: tuple[str, ...]
    own_notes: tuple[str, ...]
    first_step: Floats | None


def sample_posterior(
    study: Study,
    augmented: AugmentedSample | None,
    priors: Mapping[str, Any] | None,
    *,
    psi_from: PsiFrom = "follow-up",
    draws: int = DEFAULT_DRAWS,
    chains: int = DEFAULT_CHAINS,
    tune: int = DEFAULT_TUNE,
    method: Sampler = "auto",
    seed: int | None = None,
    progress: bool | None = None,
    for_design: bool = False,
) -> PosteriorFields:
    """Sample a study's posterior, and return the fields of a `Posterior`.

    `augmented` is the augmented sample of any follow-up. Draws `for_design` serve a design alone,
    and may be rougher. The other options are those of `fit`.
    """
    require_choice("psi_from", psi_from, get_args(PsiFrom))
    options = SamplerOptions(draws, chains, tune, method)
    stated_priors = read_priors(priors)
    if psi_from == "all" and method == "laplace":
        raise MnarError(
            "With psi_from='all' the posterior is far from normal in psi, so method='laplace' "
            "cannot sample it. Leave method= out."
        )
    if augmented is not None and augmented.study is not study:
        raise DataError("The augmented sample belongs to another study. Pass its own study.")
    standard = Standardisation(study)
    seed = resolve_seed(seed)

    session = pymc_session() if method == "pymc" else nullcontext()
    expected_work = _estimate_work(study, options, psi_from)
    with session, progress_bar("Sampling the posterior", expected_work, show=progress) as advance:
        prior = JointPrior(standard, stated_priors)
        sampler = PosteriorSampler(prior, augmented, options, seed, advance, for_design=for_design)
        if psi_from == "all":
            values = sampler.sample_joint_posterior()
            first_step = None
        else:
            values, first_step = sampler.sample_cut_posterior()
    fit_notes = (*sampler.notes, *check_survey_design(study, augmented))
    return PosteriorFields(
        draws=standard.to_draws(values),
        priors=stated_priors,
        psi_from=psi_from,
        augmented=augmented,
        seed=seed,
        options=asdict(options),
        diagnostics=sampler.diagnostics,
        notes=(*study.notes, *fit_notes),
        own_notes=fit_notes,
        first_step=first_step,
    )


def _estimate_work(study: Study, options: SamplerOptions, psi_from: PsiFrom) -> float:
    """Return about how far a fit advances its progress bar. Each run of NUTS adds what it needs."""
    if psi_from == "all" or options.method in ("nuts", "pymc"):
        return nuts.DRAW_COST * options.total_draws
    n_steps = 0 if len(study) > LARGE_STUDY_SIZE else _TYPICAL_METROPOLIS_STEPS
    n_modes = ANCHORS_PER_TERM * len(study.terms.names["psi"])
    return 1.1 * (n_modes + n_steps * options.total_draws * metropolis.STEP_COST)


class _RunNuts(Protocol):
    """One run of NUTS on a target that has been chosen already."""

    def __call__(self, *, rng: np.random.Generator, careful: bool) -> nuts.NutsRun: ...


@dataclass
class PosteriorSampler:
    """One fit's settings, and the record of what its samplers did.

    Draws are returned as standard values, of shape (draws, coordinates). The name of a `step`
    appears in the notes and the diagnostics, and also chooses the step's random stream.
    """

    prior: JointPrior
    augmented: AugmentedSample | None
    options: SamplerOptions
    seed: int
    advance: Advance
    for_design: bool = False
    """Whether the draws serve a design alone, which a small error in their spread does not move."""
    notes: list[str] = field(default_factory=list)
    _diagnostics_by_step: dict[str, dict[str, str | float]] = field(default_factory=dict)
    _steps_by_nuts: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        if self.prior.is_mixed and self._uses_pymc:
            raise ModelError(
                "method='pymc' cannot take a mixture or a fixed value for psi. Leave method= out, "
                "or sample model.to_pymc(data, priors)."
            )

    @property
    def diagnostics(self) -> pd.DataFrame:
        """A table with a row for each sampler whose draws were kept."""
        steps = pd.Index(list(self._diagnostics_by_step), name="step")
        table = pd.DataFrame(self._diagnostics_by_step.values(), steps)
        table = table.reindex(columns=["sampler", *_NUMERIC_DIAGNOSTICS])
        return table.astype(dict.fromkeys(_NUMERIC_DIAGNOSTICS, float))

    @property
    def _uses_pymc(self) -> bool:
        return self.options.method == "pymc"

    # The cut posterior.

    def sample_cut_posterior(self) -> tuple[Floats, Floats | None]:
        """Return draws from the cut posterior, and any draws of psi and lam from its step 1."""
        prior = self.prior
        if self.augmented is None:
            self._diagnostics_by_step["psi"] = {"sampler": "quantiles of the prior"}
            first_step = None
            psi = prior.draw_psi_positions(self.options.total_draws, make_rng(self.seed, "psi"))
        else:
            mechanism = build_theorem_1_likelihood(prior.standard, self.augmented)
            first_step = self._sample_step_1(mechanism)
            psi = prior.to_positions(first_step[:, : prior.standard.n_psi_terms])

        self.notes += check_steepness(prior.standard, prior.to_standard_values(psi))
        if self.for_design:
            psi, tail_notes = cap_psi_for_tail(prior, psi)
            self.notes += tail_notes
        else:
            self.notes += check_tail(prior, psi)
        return self._sample_step_2(psi), first_step

    def _sample_step_1(self, mechanism: Mechanism) -> Floats:
        """Draw psi and lam from their posterior given the augmented sample."""
        if self.prior.is_mixed:
            return self._sample_step_1_by_component(mechanism)
        target = Density(self.prior, mechanism)
        if self._uses_pymc:
            target = _attach_follow_up_model(target, mechanism)
        return self.sample_density("psi", target)

    def _sample_step_1_by_component(self, mechanism: Mechanism) -> Floats:
        """Sample each component of a mixture alone, and mix them by their posterior weights."""
        components = self.prior.components
        probabilities, marginal = weigh_components(components, mechanism, self.seed)
        if len(components) > 1 and not marginal.error < MAX_MONTE_CARLO_ERROR:
            self._warn_of_convergence(
                f"The posterior weights of the mixture prior have a Monte Carlo error of "
                f"{marginal.error:.0%}. {_ADVICE}."
            )
        n_draws = self.options.total_draws
        uniforms = draw_latin_hypercube(n_draws, 1, make_rng(self.seed, "parts"))[:, 0]
        component_of_draw = np.cumsum(probabilities[:-1]).searchsorted(uniforms)
        values = np.empty((n_draws, mechanism.size))
        for i in np.unique(component_of_draw):
            _, component = components[i]
            sampler = replace(self, prior=component)  # It shares the notes and the diagnostics.
            target = Density(component, mechanism)
            component_values = sampler.sample_density(f"psi, part {i + 1}", target)
            is_chosen = component_of_draw == i
            values[is_chosen] = component_values[is_chosen]
        return values

    def _sample_step_2(self, psi: Floats) -> Floats:
        """Draw the other parameters from the joint model, given each row of psi's coordinates."""
        prior = self.prior
        observed = Observations(prior.standard, self.augmented)
        target = Density(prior, JointLikelihood(observed), n_fixed=prior.standard.n_psi_terms)
        anchors_per_term = ANCHORS_PER_TERM // 2 if self.for_design else ANCHORS_PER_TERM
        approximation = approximate_given_psi(target, psi, self.advance, anchors_per_term)
        if self._uses_pymc:
            steepness = observed.compute_steepness(prior.to_standard_values(approximation.centres))
            pymc_target = _attach_joint_model(target, observed, steepness)
            approximation = replace(approximation, target=pymc_target)

        names = [name for name in prior.standard.study.terms.parameters if name != "psi"]
        step = f"{', '.join(names[:-1])} and {names[-1]} given psi"
        run_nuts = partial(nuts.sample_scores_given_psi, approximation, self.options, self.advance)
        # Only this step may go uncorrected: psi is what users publish, and step 1 costs less.
        values = self._sample_step(step, approximation, run_nuts, may_skip_correction=True)
        if not approximation.converged and step in self._steps_by_nuts:
            self._warn_of_convergence(f"The mode of {step} was not found for every psi. {_ADVICE}.")
        self.notes += check_grid(observed, values, in_pymc=self._uses_pymc)
        return values

    # The joint posterior.

    def sample_joint_posterior(self) -> Floats:
        """Return draws of all the parameters from the ordinary posterior of the joint model."""
        prior = self.prior
        if prior.is_mixed:
            raise ModelError(
                "psi_from='all' cannot take a mixture or a fixed value for psi. Use "
                "psi_from='follow-up', or sample model.to_pymc(data, priors)."
            )
        n_psi_terms = prior.standard.n_psi_terms
        observed = Observations(prior.standard, self.augmented)
        pilot_psi = self._draw_pilot_psi()
        self.notes += check_steepness(prior.standard, prior.to_standard_values(pilot_psi))
        low, pilot_median, high = np.quantile(pilot_psi, special.ndtr([-1, 0, 1]), axis=0)
        pilot_sd = (high - low) / 2

        target = Density(prior, JointLikelihood(observed))
        given_psi = replace(target, n_fixed=n_psi_terms)
        centre, root = approximate_ridge(given_psi, pilot_median, pilot_sd)
        if self._uses_pymc:
            values = self._sample_all_parameters_in_pymc(target, observed, centre, root)
        else:
            values = self._sample_all_parameters(target, centre, root)

        self.notes += check_grid(observed, values, in_pymc=self._uses_pymc)
        psi_shift = (prior.to_positions(values[:, :n_psi_terms]) - pilot_median) / pilot_sd
        self.notes += check_psi_from_shape(prior.standard.study, psi_shift)
        return values

    def _draw_pilot_psi(self) -> Floats:
        """Draw coordinates of psi from its prior, or from Laplace's approximation of step 1."""
        prior = self.prior
        rng = make_rng(self.seed, "psi")
        if self.augmented is None:
            return prior.draw_psi_positions(_N_PILOT_DRAWS, rng)
        target = Density(prior, build_theorem_1_likelihood(prior.standard, self.augmented))
        positions = approximate_posterior(target, _N_PILOT_DRAWS).draw_positions(rng)
        return positions[:, : prior.standard.n_psi_terms]

    def _sample_all_parameters(self, target: Density, centre: Floats, root: Floats) -> Floats:
        """Run NUTS on all the coordinates, which start near `centre` with the scales of `root`."""

        def run_nuts(*, rng: np.random.Generator, careful: bool) -> nuts.NutsRun:
            nonlocal centre, root
            run = nuts.sample_scores(
                target, centre, root, self.options, self.advance, rng=rng, careful=careful
            )
            positions = centre + run.draws @ root.T
            # A second run starts from where the first found the posterior, and with its shape.
            score_covariance = np.cov(run.draws.T) + 1e-6 * np.eye(len(centre))
            centre = positions.mean(axis=0)
            root = root @ np.linalg.cholesky(score_covariance)
            return run._replace(draws=positions)

        return self.prior.to_standard_values(self._sample_by_nuts("all parameters", run_nuts))

    def _sample_all_parameters_in_pymc(
        self, target: Density, observed: Observations, centre: Floats, root: Floats
    ) -> Floats:
        """Sample the PyMC model, and again with more quadrature nodes while the draws need them."""
        steepness = observed.default_steepness
        while True:
            pymc_target = _attach_joint_model(target, observed, steepness)
            values = self._sample_all_parameters(pymc_target, centre, root)
            steepness_of_draws = observed.compute_steepness(values)
            if steepness_of_draws <= _STEEPNESS_MARGIN * steepness:
                return values
            steepness = steepness_of_draws

    # Choosing and running a sampler.

    def sample_density(self, step: str, target: Density) -> Floats:
        """Return draws from one posterior, with any fixed coordinates at 0."""
        approximation = approximate_posterior(target, self.options.total_draws)
        centre = approximation.centres[0]
        root = approximation.interpolate_root(0)
        run_nuts = partial(nuts.sample_scores, target, centre, root, self.options, self.advance)
        return self._sample_step(step, approximation, run_nuts)

    def _sample_step(
        self,
        step: str,
        approximation: Approximation,
        run_nuts: _RunNuts,
        *,
        may_skip_correction: bool = False,
    ) -> Floats:
        """Return draws from the approximation's target, by the sampler that the options name.

        The method "auto" tries Metropolis steps first. It turns to NUTS if they end too far from
        the target, unless the study is large.
        """
        method = self.options.method
        if method not in ("nuts", "pymc"):
            is_large = approximation.target.likelihood.count > LARGE_STUDY_SIZE
            run = self._run_metropolis(
                step, approximation, is_large=is_large, may_skip_correction=may_skip_correction
            )
            may_switch_to_nuts = method != "laplace" and not is_large
            if run.distance < metropolis.MAX_DISTANCE or not may_switch_to_nuts:
                self._record_metropolis(step, run)
                return self.prior.to_standard_values(approximation.to_positions(run.scores))
            self.notes.append(
                f"The draws of {step} come from NUTS, because that posterior is too far from "
                "normal for Laplace's approximation and Metropolis steps."
            )
        scores = self._sample_by_nuts(step, run_nuts)
        return self.prior.to_standard_values(approximation.to_positions(scores))

    def _run_metropolis(
        self, step: str, approximation: Approximation, *, is_large: bool, may_skip_correction: bool
    ) -> metropolis.MetropolisRun:
        """Correct the approximation by Metropolis steps, unless a large study can go without."""
        rng = make_rng(self.seed, step)
        if may_skip_correction and is_large:
            run = metropolis.draw_uncorrected(approximation, rng, _N_CHECKED_DRAWS)
            if run.distance < _MAX_UNCORRECTED_DISTANCE:
                return run
        target_distance = metropolis.TARGET_DISTANCE
        if self.for_design:
            target_distance = _TARGET_DISTANCE_FOR_DESIGN
        return metropolis.run_metropolis(
            approximation,
            rng,
            self.advance,
            may_give_up=self.options.method != "laplace" or is_large,
            target_distance=target_distance,
        )

    def _sample_by_nuts(self, step: str, run_nuts: _RunNuts) -> Floats:
        """Return the draws of `run_nuts`, from a second, careful run if the first shows a fault."""
        rng = make_rng(self.seed, step, 1)
        run = run_nuts(rng=rng, careful=False)
        if run.is_worth_repeating:
            run = run_nuts(rng=rng, careful=True)
        self._record_nuts(step, run)
        return run.draws

    # Diagnostics and notes.

    def _record_metropolis(self, step: str, run: metropolis.MetropolisRun) -> None:
        """Add the run to the diagnostics, with a note if it is uncorrected or inaccurate."""
        self._diagnostics_by_step[step] = {
            "sampler": "Laplace and Metropolis" if run.n_steps else "Laplace",
            "chains": len(run.scores) if run.n_steps else 0,
            "steps": run.n_steps,
            "acceptance": run.acceptance_rate,
            "distance": run.distance,
        }
        if not run.n_steps:
            n_checked = min(_N_CHECKED_DRAWS, len(run.scores))
            self.notes.append(
                f"Because the study is large, the draws of {step} come from Laplace's "
                f"approximation. Checked on {n_checked} draws, it differs from the exact posterior "
                f"by about {run.distance:.1%} in total variation."
            )
            return
        if self.for_design:
            max_distance = 2 * _TARGET_DISTANCE_FOR_DESIGN
            advice = _ADVICE
        else:
            max_distance = metropolis.MAX_DISTANCE
            advice = f"{_ADVICE}, or pass method='nuts'"
        if not run.distance < max_distance:
            self._warn_of_convergence(
                f"The draws of {step} may be inaccurate, because their posterior is far from "
                f"normal. The error is about {run.distance:.0%} in total variation. {advice}."
            )

    def _record_nuts(self, step: str, run: nuts.NutsRun) -> None:
        """Add the run to the diagnostics, with a warning if its chains have not mixed."""
        self._steps_by_nuts.add(step)
        self._diagnostics_by_step[step] = {
            "sampler": "NUTS",
            "chains": run.n_chains,
            "steps": run.draws_per_chain,
            "r_hat": run.r_hat,
            "ess": run.ess,
            "divergences": run.n_divergences,
        }
        if not run.has_mixed:
            self._warn_of_convergence(
                f"The chains of {step} may not have converged. R-hat is {run.r_hat:.3f} (limit "
                f"{run.max_r_hat}) and the effective sample size is {run.ess:,.0f} (minimum "
                f"{nuts.MIN_ESS}), with {run.n_divergences:,} divergences. Increase draws= and "
                "tune=, merge sparse categories, or narrow a wide prior."
            )

    def _warn_of_convergence(self, message: str) -> None:
        self.notes.append(warn(message, ConvergenceWarning))


def _attach_follow_up_model(target: Density, mechanism: Mechanism) -> Density:
    """Return the target with the compiled density of the PyMC model of Theorem 1."""
    from bayes_mnar.bayes.models.pymc_models import build_follow_up_model, compile_log_density

    model = build_follow_up_model(target.prior, mechanism)
    return replace(target, pymc_density=compile_log_density(model, target.prior, mechanism.size))


def _attach_joint_model(target: Density, observed: Observations, steepness: float) -> Density:
    """Return the target with the joint PyMC model's density, compiled once for every psi."""
    from bayes_mnar.bayes.models.pymc_models import build_joint_model, compile_log_density

    prior = target.prior
    size = prior.standard.size
    model = build_joint_model(prior, observed, steepness)
    return replace(target, pymc_density=compile_log_density(model, prior, size))
