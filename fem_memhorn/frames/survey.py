"""A first look at a problem that has no mesh: its end densities, a Gaussian answer, and a safe λ."""

from dataclasses import dataclass

import numpy as np

from fem_memhorn.arrays import Floats
from fem_memhorn.errors import InputError
from fem_memhorn.features.edges import Edges
from fem_memhorn.features.instants import Instants, find_instants
from fem_memhorn.frames.clouds import Cloud, find_cloud
from fem_memhorn.frames.features import edges_near, pinned_states
from fem_memhorn.frames.guess import REACHED, along, gaussian_answer
from fem_memhorn.frames.layout import Layout
from fem_memhorn.frames.linear import riccati
from fem_memhorn.frames.linearisation import Gaussians, Linearisation
from fem_memhorn.frames.routing import Routing
from fem_memhorn.frames.steering import Steered, Steering
from fem_memhorn.geometry.space import Space
from fem_memhorn.model.domain import Box
from fem_memhorn.model.problem import Problem
from fem_memhorn.recursion.discretisation import Traits

# An input with no noise of its own is given what the grid's damping acts like: this share of the target's
# covariance over the horizon.
GRID_NOISE = 0.01
WEAKEST_INPUT = 0.02  # against the noise that it must undo; a weaker one counts as none
LOOKED_ALONG = 6  # routes, along which edges are sought
FAR_OFF = 0.95  # a terminal error that confirms a target beyond the Gaussians' reach
RETURN = 20  # beyond the frame, the feedback leaves at most about one part in this many of a deviation
BEYOND_REACH = 3.0  # a divergence between Gaussians that barely overlap
NO_NOISE = (
    "noise: is zero everywhere, and then only one Gaussian can be steered to another; between other densities the "
    "flow folds into sheets that no grid holds. Add a little noise where the input acts, such as a tenth of the "
    "target's width over the root of the horizon, or replace the target by a terminal_cost"
)


@dataclass
class Survey:
    space: Space
    initial: Cloud
    target: Cloud | None  # on the target's states, in the order of the problem's
    guess: Steered
    routing: Routing
    is_gaussian: bool  # whether the guess covers all the routes
    is_bang_bang: bool
    is_priced: bool  # whether S(t1) is sought as a change from its price, which then holds in the tails
    aim_penalty: float | None  # the penalty of the guess, if it misses the target's moments
    layout: Layout
    unit: float  # the cost of moving the density by its own width, roughly
    turning: float  # the drift's own rate
    settling: float  # the time in which the terminal cost reshapes S
    edges: Edges
    returning: Floats  # at each of the guess's times, the gain of a feedback that brings a stray state back
    instants: Instants
    traits: Traits

    @property
    def has_edges(self) -> bool:
        return bool(self.edges) or self.initial.has_edges or bool(self.target and self.target.has_edges)


def space_of(problem: Problem) -> Space:
    assert isinstance(problem.domain, Box)
    low, high = problem.domain.bounds.T
    return Space(low, high, np.isin(np.arange(len(low)), problem.periodic))


def survey(problem: Problem) -> Survey:
    space = space_of(problem)
    initial, target = find_cloud(problem.initial, space), _target_cloud(problem, space)
    steering = Steering(problem, space, initial, target)
    between = Linearisation(problem, space, steering.between_ends(np.linspace(*problem.horizon, 5))).points
    instants = find_instants(problem, between.reshape(-1, between.shape[2]))
    straight = steering.straight_path(instants)
    fit = Linearisation(problem, space, straight)
    if not fit.inputs.any():
        raise InputError("input: is zero everywhere, so nothing can be steered")
    is_plain = all(len(end.components) == 1 for end in (problem.initial, problem.target) if end is not None)
    if problem.target is not None and not fit.diffusions.any() and not is_plain:
        raise InputError(NO_NOISE)
    lam, _, _ = _channels(fit, straight)
    unit = lam + _moving_cost(fit, straight)
    routing = Routing(problem, space, (initial, target), instants, lam, unit)
    guess, penalty = gaussian_answer(problem, steering, routing.tubes, straight, lam, unit)
    is_gaussian = not routing.tubes or (not guess.is_held and routing.is_covered_by(guess.path))
    others = [] if is_gaussian else routing.tubes[:: 1 + len(routing.tubes) // LOOKED_ALONG]
    paths = [straight, guess.path, *(along(tube, straight.times, initial.covariance) for tube in others)]
    fit = Linearisation(problem, space, guess.path)
    lam, matched, covered = _channels(fit, guess.path)
    is_reached = problem.penalty is None and guess.divergence < REACHED
    travel = abs(guess.cost) + unit if is_reached else max(penalty / 5 - lam, 0)
    is_direct = is_reached and covered and problem.input_limits is None and not space.walls.any()
    pinned = pinned_states(problem, space, paths, unit)
    edges = edges_near(problem, space, paths)
    is_smooth = not (edges or initial.has_edges or (target and target.has_edges) or problem.input_limits is not None)
    is_smooth &= not (space.walls.any(1) & ~fit.diffusions.diagonal(0, 2, 3).any((0, 1))).any()
    is_priced = problem.penalty is None or bool(np.isinf(space.high - space.low).any())
    warnings = initial.warnings + (target.warnings if target else [])
    return Survey(
        space=space,
        initial=initial,
        target=target,
        guess=guess,
        routing=routing,
        is_gaussian=is_gaussian,
        is_bang_bang=routing.is_bang_bang,
        is_priced=is_priced,
        aim_penalty=penalty if is_priced and not is_reached else None,
        layout=Layout(space, pinned, _shear_order(problem, fit, guess.path)),
        unit=unit,
        turning=fit.turning,
        settling=_settling(problem, fit, guess),
        edges=edges,
        returning=_returning_gains(fit, guess),
        instants=instants,
        traits=Traits(
            lam,
            matched,
            is_direct,
            float(travel),
            warnings,
            is_smooth,
            _hopeless_from(problem, space, fit, guess),
            routing.finder.least if routing.tubes else -np.inf,
        ),
    )


def _target_cloud(problem: Problem, space: Space) -> Cloud | None:
    if problem.target is None:
        return None
    cloud = find_cloud(problem.target, space.of(problem.seen))
    density, to_sorted = cloud.density, np.argsort(problem.seen)
    to_given = np.argsort(to_sorted)
    cloud.density, cloud.points = lambda x: density(x[:, to_given]), cloud.points[:, to_sorted]
    return cloud


def _hopeless_from(problem: Problem, space: Space, fit: Linearisation, guess: Steered) -> float:
    """For a linear system without walls or limits, no feedback gives a mean and covariance that a linear one cannot."""
    if problem.penalty is not None or guess.is_held or guess.divergence < 10 * REACHED:
        return 1.0
    if fit.is_exact and space.free.all() and problem.input_limits is None:
        return 0.0
    return FAR_OFF if guess.divergence > BEYOND_REACH else 1.0


def _channels(fit: Linearisation, path: Gaussians) -> tuple[float, bool, bool]:
    """The largest λ with λG ⪯ Σ where the mass is, whether λG = Σ, and whether all noise meets an input."""
    some = slice(None, None, 1 + len(path.times) // 16)
    whiten = np.linalg.inv(np.linalg.cholesky(path.covariances[-1] / np.ptp(path.times)))
    authority = whiten @ (fit.inputs[some] @ fit.gains[some]) @ whiten.T
    diffusion = whiten @ fit.diffusions[some] @ whiten.T
    identity = np.eye(len(whiten))
    safe = 1 / _largest_ratio(authority, diffusion + GRID_NOISE * identity)
    exact = 1 / np.linalg.eigvals(np.linalg.pinv(diffusion, rtol=1e-10) @ authority).real.max(initial=1e-300)
    lam = float(exact if safe / 2 < exact <= safe else safe)
    matched = abs(exact * authority - diffusion).max() <= 1e-9 * abs(diffusion).max() and diffusion.any()
    tiny = 1e-9 * max(abs(diffusion).max(), lam * abs(authority).max()) * identity
    covered = _largest_ratio(diffusion, lam * authority + tiny) < 1 / WEAKEST_INPUT
    return float(exact) if matched and exact > safe / 30 else lam, bool(matched), bool(covered)


def _largest_ratio(above: Floats, below: Floats) -> float:
    whiten = np.linalg.inv(np.linalg.cholesky(below))
    return float(np.linalg.eigvalsh(whiten @ above @ whiten.mT).max())


def _moving_cost(fit: Linearisation, path: Gaussians) -> float:
    """Of moving by the narrower end's standard deviation, in the easiest direction."""
    authority = np.ptp(path.times) * fit.authorities.mean(0)
    return 1 / max(_largest_ratio(authority, covariance) for covariance in path.covariances[[0, -1]])


def _settling(problem: Problem, fit: Linearisation, guess: Steered) -> float:
    """The feedback's own time at t1."""
    if problem.terminal_cost is None:
        return np.inf
    return 1 / float(abs(np.linalg.eigvals(fit.authorities[-1] @ guess.curvatures[-1])).max(initial=1e-300))


def _shear_order(problem: Problem, fit: Linearisation, path: Gaussians) -> list[int]:
    """The target's states first, so that their marginal is a plain sum. Then the least actuated, so that
    the input stays along the axes.
    """
    actuation = (fit.authorities.diagonal(0, 1, 2) > 0).mean(0)
    return sorted(range(path.means.shape[1]), key=lambda k: (k not in problem.seen, actuation[k]))


def _returning_gains(fit: Linearisation, guess: Steered) -> Floats:
    """The guess's own gains, with the terminal curvature raised where it would undo less than most of a deviation."""
    system, n = fit.system(), guess.curvatures.shape[1]
    factor = np.linalg.cholesky(guess.path.covariances[-1])
    whiten = np.linalg.inv(factor)
    reach = whiten @ system.gramians.sum(0) @ whiten.T
    reach = whiten @ riccati(system, whiten.T @ whiten / np.trace(reach), np.zeros(n)).transitions()[1][0] @ whiten.T
    sizes, directions = np.linalg.eigh(reach)
    root = factor @ directions * np.sqrt(np.maximum(sizes, 1e-4 * sizes[-1]))
    strengths, directions = np.linalg.eigh(root.T @ guess.curvatures[-1] @ root)
    root = np.linalg.inv(root).T @ directions * np.sqrt(np.maximum(strengths, RETURN))
    gains: Floats = -fit.gains.mean(1) @ riccati(system, root @ root.T, np.zeros(n)).curvatures
    return gains
