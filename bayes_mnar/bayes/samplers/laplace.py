"""Laplace's approximation of a posterior, and of a posterior given each of many values of psi."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import RBFInterpolator

from bayes_mnar.bayes.models.joint_prior import JointPrior
from bayes_mnar.bayes.models.likelihood import Likelihood
from bayes_mnar.errors import FitError
from bayes_mnar.numerics.compiled import Floats
from bayes_mnar.numerics.workers import run_tasks

ANCHORS = 24
_ITERATIONS = 200
_LONGEST = 2.0
_WORTH_THREADS = 300_000
# Squared distances from the mode, in posterior standard deviations.
_CONVERGED, _NEAR = 1e-3, 0.1


@dataclass(frozen=True, eq=False)
class Density:
    """The posterior of the prior's coordinates from `first` on, given those before."""

    prior: JointPrior
    likelihood: Likelihood
    first: int = 0
    pymc_density: Callable[[Floats], tuple[float, Floats]] | None = None
    """If there is one, `gradient` and so NUTS use it. The rest then only sets their scales."""

    def log_density(self, positions: Floats) -> Floats:
        """The unnormalised log density at each row of `positions`."""
        if len(positions) < 64 or len(positions) * self.likelihood.count < _WORTH_THREADS:
            return self._log_density(positions)
        # Like draws stay together, and the parts do not depend on the number of cores.
        order, out = np.argsort(np.abs(positions[:, 0])), np.empty(len(positions))
        parts = np.array_split(positions[order], min(len(positions) // 32, 8))
        out[order] = np.concatenate(list(run_tasks(self._log_density, parts)))
        return out

    def _log_density(self, positions: Floats) -> Floats:
        with np.errstate(all="ignore"):
            density = self.prior.log_density(positions, self.first)
            density += self.likelihood.total(self.prior.values(positions))
        return np.where(np.isfinite(density), density, -np.inf)

    def gradient(self, position: Floats) -> tuple[float, Floats]:
        """The unnormalised log density, and its gradient in every coordinate."""
        with np.errstate(all="ignore"):
            if self.pymc_density is None:
                value, gradient = self.prior.added_to(self.likelihood.gradient, position)
            else:
                value, gradient = self.pymc_density(position)
        return (value if np.isfinite(value + gradient.sum()) else -np.inf), gradient

    def start(self, fixed: Floats) -> Floats:
        """Coordinates at the respondents' regression and even odds, given the leading ones."""
        values = np.zeros(self.likelihood.size)
        values[: len(fixed)] = self.prior.values(fixed)
        return np.concatenate([fixed, self.prior.positions(values)[len(fixed) :]])

    def newton(self, position: Floats) -> tuple[float, Floats, Floats]:
        """The log density, its gradient, and a square root of the inverse of its information."""
        free = slice(self.first, None)
        with np.errstate(all="ignore"):
            value, *slopes = self.likelihood.derivatives(self.prior.values(position))
            gradient, information = self.prior.pull_back(position, *slopes)
            value += float(self.prior.log_density(position, self.first))
        gradient, information = gradient[free], information[free, free]
        if not (np.isfinite(value) and np.isfinite(information).all()):
            return -np.inf, gradient, information
        scale = 1 / np.sqrt(np.abs(np.diag(information)) + 1e-300)
        sizes, directions = np.linalg.eigh(information * scale * scale[:, None])
        # Away from the mode the information may be indefinite. Its absolute value leads uphill.
        root = scale[:, None] * directions / np.sqrt(np.maximum(np.abs(sizes), 1e-15))
        # The triangular root is unique, so it changes smoothly with psi.
        triangle = np.asarray(np.linalg.qr(root.T, mode="r"))
        return value, gradient, triangle.T * np.sign(np.diag(triangle))


class Mode(NamedTuple):
    """A posterior's highest point, and a square root of its covariance there."""

    position: Floats
    root: Floats
    converged: bool


def find_mode(target: Density, start: Floats) -> Mode:
    """Newton's method, with the step halved until it does not descend."""
    position, (value, gradient, root) = start, target.newton(start)
    if value == -np.inf:
        raise FitError(
            "The posterior cannot be computed where the priors put the parameters. Check that "
            "each prior is in the units of its term: psi is per unit of the outcome."
        )
    stated = target.prior.stated.items()
    bounded = [j for j, term in stated if j < len(start) and np.isfinite(term.support).any()]
    for _ in range(_ITERATIONS):
        pull = gradient @ root
        step = np.concatenate([np.zeros(target.first), root @ pull])
        if pull @ pull < _CONVERGED:
            return Mode(position + step, root, True)
        # Near a prior's bound the coordinate is flat, and a long step there never returns.
        step /= np.abs(step[bounded] / _LONGEST).max(initial=1)
        for _ in range(60):
            trial = target.newton(position + step)
            # The slack allows for quadrature, and for the smoothing of a prior's corner.
            if trial[0] > value - 0.02:
                break
            step /= 2
        else:
            break
        position, (value, gradient, root) = position + step, trial
    return Mode(position, root, False)


def ridge(given: Density, psi: Floats, spread: Floats) -> tuple[Floats, Floats]:
    """A centre and a root for all coordinates, whose psi columns follow the modes given psi."""
    mode = find_mode(given, given.start(psi))
    root = np.pad(mode.root, (given.first, 0))
    for j, step in enumerate(np.diag(spread)):
        nudge = np.pad(step / 10, (0, len(mode.root)))
        root[:, j] = 10 * (find_mode(given, mode.position + nudge).position - mode.position)
    return mode.position, root


def ridge_slope(given: Density) -> Floats:
    """How the mode of each later coordinate moves with the standard values of psi."""
    prior, count = given.prior, given.first
    (median,) = prior.draw_psi(1, np.random.default_rng(0))
    root = ridge(given, median, np.ones(count))[1]
    moves = 10 * (prior.values(median + np.eye(count) / 10) - prior.values(median))
    slope = np.linalg.solve(moves, root[:, :count].T).T.astype(float)
    slope[:count] = 0
    return slope


@dataclass(frozen=True, eq=False)
class Approximation:
    """A normal distribution for each draw: a centre, and a blend of the anchors' roots."""

    target: Density
    centres: Floats
    blend: Floats
    """Shape (draws, anchors)."""
    roots: Floats
    converged: bool

    def __len__(self) -> int:
        return len(self.centres)

    @property
    def free(self) -> int:
        """How many coordinates are not held fixed."""
        return self.roots.shape[-1]

    def take(self, index: np.ndarray | slice) -> "Approximation":
        """The approximation of some of the draws."""
        return replace(self, centres=self.centres[index], blend=self.blend[index])

    def root(self, draw: int) -> Floats:
        """The square root of one draw's covariance."""
        return np.tensordot(self.blend[draw], self.roots, 1)

    def positions(self, scores: Floats) -> Floats:
        """The coordinates that lie these standard scores from each centre."""
        out = self.centres.copy()
        for share, root in zip(self.blend.T, self.roots, strict=True):
            out[:, self.target.first :] += share[:, None] * (scores @ root.T)
        return out


def approximate(target: Density, count: int) -> Approximation:
    """One approximation for `count` draws, with any fixed coordinates at 0."""
    mode = find_mode(target, target.start(np.zeros(target.first)))
    centres = np.tile(mode.position, (count, 1))
    return Approximation(target, centres, np.ones((count, 1)), mode.root[None], mode.converged)


def approximate_given(
    target: Density, psi: Floats, advance: Callable[[], None], fits: int = ANCHORS
) -> Approximation:
    """The approximation given each row of `psi`, interpolated between fits at a few of them."""
    # arcsinh keeps the anchors among the bulk of a prior with heavy tails.
    places = np.arcsinh(target.prior.values(psi))
    places = (places - places.mean(axis=0)) / (places.std(axis=0) + 1e-300)
    size = psi.shape[1]
    anchors = _spread(places, max(min(fits * size, 240), 2 * size))
    modes: list[Mode] = []
    for done, anchor in enumerate(anchors):
        start = _start(target, psi[anchor], places[anchors[:done]] - places[anchor], modes)
        modes.append(find_mode(target, start))
        advance()
    blend = _blend(places, anchors)
    centres = blend @ np.array([mode.position for mode in modes])
    centres[:, :size] = psi
    converged = all(mode.converged for mode in modes)
    if _misses(target, centres[:: len(psi) // 8 + 1]):
        for draw, centre in enumerate(centres):
            near = np.linalg.norm(places[anchors] - places[draw], axis=1).argmin()
            beside = np.concatenate([psi[draw], modes[near].position[size:]])
            mode = find_mode(target, _highest(target, [centre, beside]))
            centres[draw], converged = mode.position, converged and mode.converged
            advance()
    return Approximation(target, centres, blend, np.array([m.root for m in modes]), converged)


def _spread(places: Floats, count: int) -> np.ndarray:
    """Draws that cover all the others, the outermost included, in order from the middle."""
    radius = np.linalg.norm(places, axis=1)
    chosen, gap = [int(radius.argmin())], np.full(len(places), np.inf)
    while len(chosen) < count:
        gap = np.minimum(gap, np.linalg.norm(places - places[chosen[-1]], axis=1))
        if gap.max() < 1e-6:
            break
        chosen.append(int(gap.argmax()))
    return np.array(chosen)[np.argsort(radius[chosen], kind="stable")]


def _start(target: Density, psi: Floats, offsets: Floats, modes: list[Mode]) -> Floats:
    """The nearest mode found so far, or the plane through the nearest few if that is higher."""
    if not modes:
        return target.start(psi)
    near = np.argsort(np.linalg.norm(offsets, axis=1), kind="stable")[: 2 * len(psi)]
    found = np.array([modes[i].position[len(psi) :] for i in near])
    plane = np.linalg.lstsq(np.column_stack([np.ones(len(near)), offsets[near]]), found)[0][0]
    return _highest(target, [np.concatenate([psi, rest]) for rest in (found[0], plane)])


def _highest(target: Density, positions: list[Floats]) -> Floats:
    return positions[int(target.log_density(np.array(positions)).argmax())]


def _blend(places: Floats, anchors: np.ndarray) -> Floats:
    """The weights with which a spline through the anchors gives each draw's value."""
    size = places.shape[1]
    kernel, degree, least = (
        ("quintic", 2, (size + 1) * (size + 2)) if size < 10 else ("cubic", 1, 0)
    )
    if len(anchors) < max(least, 2 * size):
        kernel, degree = "linear", 0
    return RBFInterpolator(places[anchors], np.eye(len(anchors)), kernel=kernel, degree=degree)(
        places
    )


def _misses(target: Density, centres: Floats) -> bool:
    """Whether interpolation has left these centres too far from their modes."""
    distances = []
    for centre in centres:
        value, gradient, root = target.newton(centre)
        distances.append(np.sum((gradient @ root) ** 2) if value > -np.inf else np.inf)
    return bool(np.mean(distances) > _NEAR)
