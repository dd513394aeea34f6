"""The Riccati sweep and the stencils, against answers that use neither."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag, solve_discrete_are

from fem_memhorn.routes.linear.riccati import LinearSystem, Room, inputs_for, riccati
from fem_memhorn.routes.linear.stencils import central_differences, regression

STATES = [1, 3, 12]


def random_system(states, inputs=2, steps=6, seed=0):
    rng = np.random.default_rng(seed)
    roots = rng.standard_normal((steps + 1, states, states))
    return LinearSystem(
        transitions=np.eye(states) + 0.2 * rng.standard_normal((steps, states, states)),
        inputs=rng.standard_normal((steps, states, inputs)),
        defects=rng.standard_normal((steps, states)),
        input_slopes=rng.standard_normal((steps, inputs)),
        input_weights=rng.uniform(0.5, 2, steps),
        cost_slopes=rng.standard_normal((steps + 1, states)),
        cost_curvatures=roots @ roots.mT,
    )


def best_path(system, first):
    """All the inputs at once, as one quadratic programme."""
    steps, states, inputs = system.inputs.shape
    free = [first]
    effects = [np.zeros((states, steps * inputs))]
    for k in range(steps):
        free.append(system.transitions[k] @ free[-1] + system.defects[k])
        effects.append(system.transitions[k] @ effects[-1])
        effects[-1][:, k * inputs : (k + 1) * inputs] += system.inputs[k]
    drift = np.concatenate(free)
    effect = np.vstack(effects)
    curvature = block_diag(*system.cost_curvatures)
    hessian = np.diag(system.input_weights.repeat(inputs)) + effect.T @ curvature @ effect
    gradient = system.input_slopes.ravel() + effect.T @ (system.cost_slopes.ravel() + curvature @ drift)
    return (drift - effect @ np.linalg.solve(hessian, gradient)).reshape(steps + 1, states)


@pytest.mark.parametrize("states", STATES)
def test_the_feedback_flies_the_best_path(states):
    system = random_system(states)
    first = np.linspace(-1, 2, states)
    regulator = riccati(system)
    assert regulator.means(first) == pytest.approx(best_path(system, first), abs=1e-8)
    moved = best_path(system, first) - best_path(system, 0 * first)
    assert regulator.transitions_from_start() @ first == pytest.approx(moved, abs=1e-8)


@pytest.mark.parametrize("states", STATES)
def test_the_gramian_is_how_far_a_slope_moves_its_reading(states):
    system = random_system(states)
    regulator = riccati(system)
    gramian = regulator.gramians(regulator.transitions_to([(4, np.eye(states))]))[0]
    slope = np.linspace(1, 2, states)
    moved = best_path(system.charged([4], -slope, 0.0), 0 * slope) - best_path(system, 0 * slope)
    assert gramian @ slope == pytest.approx(moved[4], abs=1e-8)


def test_a_long_unstable_horizon_reaches_the_steady_solution():
    a = np.array([[1.5, 0.3], [0.0, 1.2]])
    b = np.array([[0.0], [1.0]])
    steps = 2000
    system = replace(
        random_system(2, 1, steps),
        transitions=np.tile(a, (steps, 1, 1)),
        inputs=np.tile(b, (steps, 1, 1)),
        input_weights=np.ones(steps),
        cost_curvatures=np.tile(np.eye(2), (steps + 1, 1, 1)),
    )
    assert riccati(system).curvatures[0] == pytest.approx(solve_discrete_are(a, b, np.eye(2), np.eye(1)))


def test_a_system_that_overflows_does_not_harm_those_beside_it():
    sound = random_system(3)
    broken = replace(sound, transitions=1e200 * sound.transitions)
    both = LinearSystem(**{name: np.stack([part, vars(broken)[name]], 1) for name, part in vars(sound).items()})
    with np.errstate(all="ignore"):
        gains = riccati(both).gains
    assert gains[:, 0] == pytest.approx(riccati(sound).gains)


def test_an_input_with_no_room_is_held():
    system = random_system(3)
    only_first = np.tile([True, False], (6, 1))
    alone = replace(system, inputs=system.inputs[..., :1], input_slopes=system.input_slopes[:, :1])
    assert riccati(system, Room(only_first, only_first)).means(np.ones(3)) == pytest.approx(
        best_path(alone, np.ones(3))
    )


def test_a_singular_gramian_keeps_its_states_in_small_units():
    units = np.array([1e-9, 1.0, 0.0, 1e6])
    root = np.random.default_rng(0).standard_normal((4, 2))
    found = inputs_for(np.outer(units, units) * (root @ root.T))
    assert found @ found.T == pytest.approx(np.outer(units, units) * (root @ root.T), rel=1e-10, abs=0)


@pytest.mark.parametrize("states", STATES)
@pytest.mark.parametrize("kind", [central_differences, regression])
def test_a_stencil_recovers_a_quadratic_and_drops_its_concave_part(kind, states):
    rng = np.random.default_rng(0)
    slope = rng.standard_normal(states)
    axes = np.linalg.qr(rng.standard_normal((states, states)))[0]
    strengths = np.linspace(-1, 2, states)
    curvature = axes * strengths @ axes.T
    stencil = kind(states)
    values = (3 + stencil.points @ slope + np.vecdot(stencil.points @ curvature, stencil.points) / 2)[None]
    assert stencil.slopes(values)[0] == pytest.approx(slope)
    assert stencil.curvatures(values, concave_share=1)[0] == pytest.approx(curvature, abs=1e-9)
    assert stencil.curvatures(values)[0] == pytest.approx(axes * strengths.clip(0) @ axes.T, abs=1e-9)
