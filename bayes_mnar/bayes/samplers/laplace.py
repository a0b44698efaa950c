"""Laplace's approximation of a posterior, and of a posterior given each of many values of psi.

The approximation is the normal distribution at the mode, with the inverse of the information there
as its covariance. Every sampler starts from it, and works with *scores* s, which stand for the
position ``mode + root @ s``. A *root* is a matrix for which ``root @ root.T`` is the covariance.

Step 2 of the cut posterior needs an approximation for each draw of psi. Modes are found at a few of
those draws, the *anchors*, and interpolated between them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.interpolate import RBFInterpolator

from bayes_mnar.bayes.models.joint_prior import JointPrior
from bayes_mnar.bayes.models.likelihood import Likelihood
from bayes_mnar.errors import FitError
from bayes_mnar.numerics.compiled import Floats, Integers
from bayes_mnar.numerics.newton import NewtonStep, maximise
from bayes_mnar.numerics.workers import run_tasks

ANCHORS_PER_TERM = 24
"""The number of anchors for each term of psi."""
_MAX_ANCHORS = 240
_SAME_LOCATION = 1e-6
"""A draw of psi this near to an anchor needs no anchor of its own."""
_MAX_TERMS_FOR_QUINTIC = 9
_N_CHECKED_CENTRES = 8

_MAX_ITERATIONS = 200
_MAX_BOUNDED_STEP = 2.0
"""Near a prior's bound the coordinate is flat, and a longer step there would never return."""
_SLACK = 0.02
"""A fall in the log density that allows for quadrature, and for smoothing a prior's corner."""
# Both are squared distances from the mode, in posterior standard deviations.
_MODE_TOLERANCE = 1e-3
_INTERPOLATION_TOLERANCE = 0.1
_STEPS_PER_UNIT = 10
"""Slopes along psi are finite differences over one tenth of a unit."""

_MIN_PAIRS_FOR_THREADS = 300_000
"""The number of draws times units from which threads are worth their cost."""
_MIN_DRAWS_PER_TASK = 32
_MAX_TASKS = 8


class QuadraticExpansion(NamedTuple):
    """A log density to second order at one position, in the free coordinates."""

    log_density: float
    gradient: Floats
    root: Floats
    """A root of the inverse of the information. It means nothing if the log density is -inf."""


@dataclass(frozen=True, eq=False)
class Density:
    """The posterior density of the prior's coordinates, given the first `n_fixed` of them."""

    prior: JointPrior
    likelihood: Likelihood
    n_fixed: int = 0
    pymc_density: Callable[[Floats], tuple[float, Floats]] | None = None
    """A compiled log density and gradient. If there is one, NUTS samples it, and the prior and the
    likelihood only set its scales."""

    def compute_log_density(self, positions: Floats) -> Floats:
        """Return the unnormalised log density at each row of `positions`, on threads if large."""
        n_draws = len(positions)
        n_tasks = min(n_draws // _MIN_DRAWS_PER_TASK, _MAX_TASKS)
        if n_tasks < 2 or n_draws * self.likelihood.count < _MIN_PAIRS_FOR_THREADS:
            return self._evaluate_batch(positions)
        # Similar draws stay together, and the batches do not depend on the number of cores.
        order = np.argsort(np.abs(positions[:, 0]))
        batches = np.array_split(positions[order], n_tasks)
        log_density = np.empty(n_draws)
        log_density[order] = np.concatenate(list(run_tasks(self._evaluate_batch, batches)))
        return log_density

    def compute_gradient(self, position: Floats) -> tuple[float, Floats]:
        """Return the unnormalised log density, and its gradient in every coordinate."""
        with np.errstate(all="ignore"):
            if self.pymc_density is None:
                log_density, gradient = self.prior.compute_posterior_gradient(
                    self.likelihood.compute_gradient, position
                )
            else:
                log_density, gradient = self.pymc_density(position)
        if not np.isfinite(log_density + gradient.sum()):
            return -np.inf, gradient
        return log_density, gradient

    def expand(self, position: Floats) -> QuadraticExpansion:
        """Expand the log density to second order at one position."""
        with np.errstate(all="ignore"):
            values = self.prior.to_standard_values(position)
            log_density, gradient, information = self.likelihood.compute_derivatives(values)
            gradient, information = self.prior.compute_posterior_derivatives(
                position, gradient, information
            )
            log_density += float(self.prior.compute_log_density(position, self.n_fixed))
        free = slice(self.n_fixed, None)
        gradient, information = gradient[free], information[free, free]
        if not (np.isfinite(log_density) and np.isfinite(information).all()):
            return QuadraticExpansion(-np.inf, gradient, information)
        return QuadraticExpansion(log_density, gradient, _compute_covariance_root(information))

    def choose_start(self, fixed: Floats) -> Floats:
        """Return the `fixed` coordinates, then those of the respondents' fit and of even odds."""
        n_fixed = len(fixed)
        values = np.zeros(self.likelihood.size)
        values[:n_fixed] = self.prior.to_standard_values(fixed)
        return np.concatenate([fixed, self.prior.to_positions(values)[n_fixed:]])

    def _evaluate_batch(self, positions: Floats) -> Floats:
        """Return the log density at each row, with -inf wherever it cannot be computed."""
        with np.errstate(all="ignore"):
            log_density = self.prior.compute_log_density(positions, self.n_fixed)
            log_density += self.likelihood.compute_total(self.prior.to_standard_values(positions))
        return np.where(np.isfinite(log_density), log_density, -np.inf)


def _compute_covariance_root(information: Floats) -> Floats:
    """Return the lower triangular root of the inverse of an information matrix."""
    scale = 1 / np.sqrt(np.abs(np.diag(information)) + 1e-300)
    eigenvalues, eigenvectors = np.linalg.eigh(information * scale * scale[:, None])
    # Away from the mode the information may be indefinite. Its absolute value leads uphill.
    root = scale[:, None] * eigenvectors / np.sqrt(np.maximum(np.abs(eigenvalues), 1e-15))
    # The triangular root is unique, so it changes smoothly with psi.
    triangle = np.asarray(np.linalg.qr(root.T, mode="r"))
    return triangle.T * np.sign(np.diag(triangle))


@dataclass(frozen=True, eq=False)
class Approximation:
    """A normal distribution for each draw: a centre, and a weighted sum of the anchors' roots."""

    target: Density
    centres: Floats
    """Positions, of shape (draws, coordinates). They include the fixed coordinates."""
    anchor_weights: Floats
    """Of shape (draws, anchors)."""
    roots: Floats
    """Of shape (anchors, free coordinates, free coordinates)."""
    converged: bool
    """Whether every search for a mode did."""

    def __len__(self) -> int:
        return len(self.centres)

    @property
    def n_free(self) -> int:
        """The number of coordinates that are not held fixed."""
        return self.roots.shape[-1]

    def take(self, draws: np.ndarray | slice) -> "Approximation":
        """Return the approximation of some of the draws."""
        return replace(self, centres=self.centres[draws], anchor_weights=self.anchor_weights[draws])

    def interpolate_root(self, draw: int) -> Floats:
        """Return the root of one draw's covariance."""
        return np.tensordot(self.anchor_weights[draw], self.roots, 1)

    def to_positions(self, scores: Floats) -> Floats:
        """Return each draw's ``centre + root @ score``, from scores of shape (draws, n_free)."""
        positions = self.centres.copy()
        for weight, root in zip(self.anchor_weights.T, self.roots, strict=True):
            positions[:, self.target.n_fixed :] += weight[:, None] * (scores @ root.T)
        return positions

    def draw_positions(self, rng: np.random.Generator) -> Floats:
        """Draw one position from each of the normal distributions."""
        return self.to_positions(rng.normal(size=(len(self), self.n_free)))


def approximate_posterior(target: Density, n_draws: int) -> Approximation:
    """Return one approximation, repeated for `n_draws`, with any fixed coordinates at 0."""
    mode = find_mode(target, target.choose_start(np.zeros(target.n_fixed)))
    centres = np.tile(mode.position, (n_draws, 1))
    return Approximation(target, centres, np.ones((n_draws, 1)), mode.root[None], mode.converged)


def approximate_given_psi(
    target: Density,
    psi: Floats,
    advance: Callable[[], None],
    anchors_per_term: int = ANCHORS_PER_TERM,
) -> Approximation:
    """Approximate the posterior given each draw of psi, by interpolating between a few of them.

    If the interpolated centres prove too far from the modes, every draw's own mode is found.

    Parameters
    ----------
    target : Density
        The posterior, with the coordinates of psi fixed.
    psi : array of shape (draws, terms)
        Those coordinates.
    advance : callable
        Is called after each search for a mode, to move a progress bar.
    anchors_per_term : int
        The number of anchors for each term of psi.
    """
    n_draws, n_terms = psi.shape
    locations = compute_psi_locations(target.prior.to_standard_values(psi))
    n_anchors = max(min(anchors_per_term * n_terms, _MAX_ANCHORS), 2 * n_terms)
    anchors = _choose_anchors(locations, n_anchors)

    modes: list[Mode] = []
    for anchor in anchors:
        offsets = locations[anchors[: len(modes)]] - locations[anchor]
        modes.append(find_mode(target, _extrapolate_start(target, psi[anchor], offsets, modes)))
        advance()
    converged = all(mode.converged for mode in modes)

    anchor_weights = _compute_anchor_weights(locations, anchors)
    centres = anchor_weights @ np.array([mode.position for mode in modes])
    centres[:, :n_terms] = psi
    if _is_far_from_modes(target, centres[:: n_draws // _N_CHECKED_CENTRES + 1]):
        for draw, centre in enumerate(centres):
            nearest = np.linalg.norm(locations[anchors] - locations[draw], axis=1).argmin()
            nearest_mode = np.concatenate([psi[draw], modes[nearest].position[n_terms:]])
            mode = find_mode(target, _choose_highest(target, [centre, nearest_mode]))
            centres[draw] = mode.position
            converged = converged and mode.converged
            advance()
    roots = np.array([mode.root for mode in modes])
    return Approximation(target, centres, anchor_weights, roots, converged)


class Mode(NamedTuple):
    """A posterior's highest point, and a root of its covariance there."""

    position: Floats
    root: Floats
    converged: bool


@dataclass(frozen=True, eq=False)
class _ModeStep(NewtonStep):
    """A step towards the mode, whose `direction` may have been shortened near a prior's bound."""

    full_step: Floats
    root: Floats


def find_mode(target: Density, start: Floats) -> Mode:
    """Find the mode of the free coordinates by Newton's method, from the position `start`."""
    stated = target.prior.stated
    bounded = [j for j, term in stated.items() if j < len(start) and term.is_bounded]
    maximum = maximise(
        partial(_find_newton_step, target, bounded),
        start,
        tolerance=_MODE_TOLERANCE,
        max_iterations=_MAX_ITERATIONS,
        slack=_SLACK,
        shortest_step=0.0,  # Under a very wide prior, the coordinates move by very little.
    )
    last_step = maximum.step
    if last_step.value == -np.inf:  # No step leads to such a point, so it is the start.
        raise FitError(
            "The posterior cannot be computed where the priors put the parameters. Check that "
            "each prior is in the units of its term: psi is per unit of the outcome."
        )
    if maximum.converged:
        return Mode(maximum.point + last_step.full_step, last_step.root, converged=True)
    return Mode(maximum.point, last_step.root, converged=False)


def _find_newton_step(target: Density, bounded: list[int], position: Floats) -> _ModeStep:
    """Return Newton's step, shortened so that none of the `bounded` coordinates moves too far."""
    log_density, gradient, root = target.expand(position)
    if log_density == -np.inf:
        no_step = np.full(len(position), np.nan)
        return _ModeStep(log_density, no_step, np.inf, no_step, root)
    with np.errstate(all="ignore"):  # A trial point may be far enough out to overflow.
        gradient_in_scores = gradient @ root
        decrement = float(gradient_in_scores @ gradient_in_scores)
        full_step = np.concatenate([np.zeros(target.n_fixed), root @ gradient_in_scores])
        direction = full_step / np.abs(full_step[bounded] / _MAX_BOUNDED_STEP).max(initial=1)
    return _ModeStep(log_density, direction, decrement, full_step, root)


def approximate_ridge(given_psi: Density, psi: Floats, psi_spread: Floats) -> tuple[Floats, Floats]:
    """Return a centre and a root for all the coordinates, psi included, along the ridge of modes.

    The centre is the mode given the coordinates `psi`. The root's column for a term of psi is how
    far that mode moves when the term moves by its `psi_spread`. Its other columns are those of
    Laplace's approximation given psi.
    """
    mode = find_mode(given_psi, given_psi.choose_start(psi))
    n_free = len(mode.root)
    root = np.pad(mode.root, (given_psi.n_fixed, 0))
    for j, psi_step in enumerate(np.diag(psi_spread)):
        nudge = np.pad(psi_step / _STEPS_PER_UNIT, (0, n_free))
        nudged_mode = find_mode(given_psi, mode.position + nudge)
        root[:, j] = _STEPS_PER_UNIT * (nudged_mode.position - mode.position)
    return mode.position, root


def compute_psi_locations(psi_values: Floats) -> Floats:
    """Put standard values of psi (draws, terms) on a scale that suits interpolation between them.

    Each column has mean 0 and variance 1, after an arcsinh that keeps the anchors among the bulk
    of a prior with heavy tails.
    """
    compressed = np.arcsinh(psi_values)
    return (compressed - compressed.mean(axis=0)) / (compressed.std(axis=0) + 1e-300)


def _choose_anchors(locations: Floats, n_anchors: int) -> Integers:
    """Choose draws that cover all the others, and return them in order from the middle outwards.

    The first is the most central draw, and each next is the one furthest from all chosen so far.
    """
    radius = np.linalg.norm(locations, axis=1)
    anchors = [int(radius.argmin())]
    distance_to_anchor = np.full(len(locations), np.inf)
    while len(anchors) < n_anchors:
        distance_to_last = np.linalg.norm(locations - locations[anchors[-1]], axis=1)
        distance_to_anchor = np.minimum(distance_to_anchor, distance_to_last)
        if distance_to_anchor.max() < _SAME_LOCATION:
            break
        anchors.append(int(distance_to_anchor.argmax()))
    return np.array(anchors)[np.argsort(radius[anchors], kind="stable")]


def _extrapolate_start(target: Density, psi: Floats, offsets: Floats, modes: list[Mode]) -> Floats:
    """Return a starting position for the mode given `psi`, from the `modes` found so far.

    It is the nearest mode, or the value of a plane through the nearest few if the density is
    higher there. `offsets` has the location of each mode's anchor, less that of `psi`.
    """
    if not modes:
        return target.choose_start(psi)
    n_terms = len(psi)
    nearest = np.argsort(np.linalg.norm(offsets, axis=1), kind="stable")[: 2 * n_terms]
    nearest_modes = np.array([modes[i].position[n_terms:] for i in nearest])
    design_matrix = np.column_stack([np.ones(len(nearest)), offsets[nearest]])
    plane, *_ = np.linalg.lstsq(design_matrix, nearest_modes)
    intercept = plane[0]
    candidates = [np.concatenate([psi, nearest_modes[0]]), np.concatenate([psi, intercept])]
    return _choose_highest(target, candidates)


def _choose_highest(target: Density, positions: list[Floats]) -> Floats:
    """Return the one of the `positions` at which the density is highest."""
    return positions[int(target.compute_log_density(np.array(positions)).argmax())]


def _compute_anchor_weights(locations: Floats, anchors: Integers) -> Floats:
    """Return the weights (draws, anchors) with which a spline through the anchors interpolates.

    The spline has a lower degree when psi has many terms, or when there are few anchors.
    """
    n_terms = locations.shape[1]
    n_anchors = len(anchors)
    if n_terms <= _MAX_TERMS_FOR_QUINTIC and n_anchors >= (n_terms + 1) * (n_terms + 2):
        kernel, degree = "quintic", 2
    elif n_terms > _MAX_TERMS_FOR_QUINTIC and n_anchors >= 2 * n_terms:
        kernel, degree = "cubic", 1
    else:
        kernel, degree = "linear", 0
    spline = RBFInterpolator(locations[anchors], np.eye(n_anchors), kernel=kernel, degree=degree)
    return spline(locations)


def _is_far_from_modes(target: Density, centres: Floats) -> bool:
    """Return whether interpolation has left these centres too far from their modes, on average."""
    squared_distances = []
    for centre in centres:
        log_density, gradient, root = target.expand(centre)
        newton_decrement = np.sum((gradient @ root) ** 2) if log_density > -np.inf else np.inf
        squared_distances.append(newton_decrement)
    return bool(np.mean(squared_distances) > _INTERPOLATION_TOLERANCE)
