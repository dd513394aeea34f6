"""Input limits, terminal costs and targets on some states, inside walls. `test_sweeps.py` has their adjoint."""

import math

import numpy as np
import pytest
from helpers import IN_CI, ROOT, TINY, in_ci, problem, sketch, solve
from mpi4py import MPI
from test_sweeps import HOLED, MIDDLE, sweeps_for

import fem_memhorn as fm
from fem_memhorn.driver.schemes import choose_scheme
from fem_memhorn.mesh.geometry.chart import Chart
from fem_memhorn.mesh.geometry.domain.shape import Shape
from fem_memhorn.mesh.geometry.projection import Projection
from fem_memhorn.mesh.scheme import MeshScheme

ROOMY = fm.Box([[-2.5, 2.5], [-2.5, 2.5]])
ON_X = {"target": fm.Gaussian([0.5], 0.1), "target_states": ["x"]}


def bridge_cost(noise, shift, before, after):
    """Of dx = u dt + √noise dw between two Gaussians, in unit time."""
    covariance = (math.sqrt(noise**2 + 4 * before * after) - noise) / 2
    scatter = after - covariance**2 / before
    return (shift**2 + before + after - 2 * covariance - noise - noise * math.log(scatter / noise)) / 2


@pytest.mark.parametrize("limits", [(-1, 2), (-5, 0.5), (0.5, math.inf), (-math.inf, -0.5), (-3, -2)])
@pytest.mark.parametrize("slope", [-4, 0, 1])
@pytest.mark.parametrize("on_cells", [False, True])
def test_the_hamiltonian_is_the_maximum_over_the_allowed_inputs(limits, slope, on_cells):
    gain, weight = -2.0, 3.0
    case = problem(input=[[0], [gain]], control_weight=weight, input_limits=[limits], drift=[0, 0.7])
    with sweeps_for(case, 8, 2, on_cells=on_cells) as (sweeps, x, _):
        value = (slope * x[:, 1] + x[:, 0])[sweeps.operator.nodes]
        rate = sweeps.operator.whole(sweeps.operator.equation(sweeps.stage(0)).rate(value))
    best = np.clip(gain * slope / weight, *limits)
    inner = (abs(x) < [1.9, 1.4]).all(1)
    assert rate[inner] == pytest.approx((0.7 + gain * best) * slope - weight * best**2 / 2, abs=1e-9)


def test_an_input_that_is_never_off_leaves_the_density_positive_and_a_flat_value_flat():
    case = problem(noise=0.05, input=[[1], [0]], input_limits=[[1, 2]], drift=["x", 0])
    with sweeps_for(case, 16, 10, pilot=True) as (sweeps, x, volumes):
        start, reached = sweeps.backward(np.zeros(len(x)), 1e-11), sweeps.forward(volumes)
    assert start == pytest.approx(-0.5, abs=1e-8)
    assert reached.min() > -1e-12


@pytest.mark.parametrize("inputs", [[[1, 0], [0, 1]], [[0], [1]]])
def test_very_wide_limits_change_no_value_beside_a_hole(inputs):
    starts = []
    for limits in (None, [[-1e4, 2e4]] * len(inputs[0])):
        case = problem(input=inputs, input_limits=limits, domain=HOLED, initial=MIDDLE, target=MIDDLE)
        with sweeps_for(case, 12, 6) as (sweeps, x, _):
            starts.append(sweeps.backward(np.sin(5 * x[:, 0] + 3 * x[:, 1]), 1e-11))
    assert starts[1] == pytest.approx(starts[0], abs=1e-8)


def test_very_wide_limits_give_the_unlimited_cost():
    alike = {"cost_tolerance": 0.002}  # limits change the default
    limited, free = sketch(problem(input_limits=[[-1e4, 1e4]] * 2), alike), sketch(problem(), alike)
    assert limited.cost == pytest.approx(free.cost, rel=1e-4)


def test_a_terminal_cost_alone_gives_the_regulator():
    solution = sketch(problem(target=None, terminal_cost="(x - 0.5)^2 + y^2"), {"mesh_size": 0.125, "steps": 16})
    exact = (1 + 0.1 + 0.1) / 3 + (0.49 + 0.25) / 2 * math.log(3)
    assert solution.terminal_error is None and solution.summary["flown"]["agrees"]
    assert solution.cost == pytest.approx(exact, rel=0.01)
    assert solution.control(0.5, [0, 0.25]) == pytest.approx([0.5, -0.25], abs=0.01)


def test_the_policy_keeps_its_limits_on_a_turned_lattice_and_beyond_the_walls():
    case = problem(input=[[1], [1]], input_limits=[[0.1, 0.3]], target=None, terminal_cost="-x", domain=ROOMY)
    solution = sketch(case)
    assert solution.summary["format_version"] == 1
    assert solution.cost == pytest.approx(0.3**2 / 2 + 0.5 - 0.3, rel=0.02)
    controls = solution.control(0.37, np.random.default_rng(0).uniform(-4, 4, (5000, 2)))
    assert controls.min() >= 0.1 and controls.max() == 0.3


FORMS = {
    "gaussians": fm.Gaussian([0.5], 0.1),
    "expression": "exp(-(x - 0.5)^2/0.2)",
    "samples": fm.Samples(np.random.default_rng(0).normal(0.5, 0.1**0.5, (20_000, 1))),
}


@pytest.mark.parametrize("form", ["gaussians", "expression", pytest.param("samples", marks=IN_CI)])
def test_a_target_on_one_state_leaves_the_other_alone(form):
    solution = sketch(problem(target=FORMS[form], target_states=["x"]), {"mesh_size": [0.08, 0.5], "steps": 20})
    assert solution.cost == pytest.approx(bridge_cost(0.49, 1, 0.1, 0.1), rel=0.02)
    assert solution.terminal_error < 0.02 and solution.summary["flown"]["agrees"]
    assert abs(solution.control(0.5, [[0, 0.4], [0.3, -0.7]])[:, 1]).max() < 1e-3


@pytest.mark.slow
def test_a_target_on_one_state_of_a_turned_lattice():
    solution = solve(problem(input=[[1], [0.4]], domain=ROOMY, **ON_X), fm.Settings(particles=4000))
    assert len(solution.summary["levels"]) > 2
    assert solution.cost == pytest.approx(bridge_cost(0.49, 1, 0.1, 0.1), rel=0.003)


@pytest.mark.parametrize("angle", [0.02, 0.4, math.pi / 4])
def test_a_turned_lattice_has_a_projection_without_ripples(angle):
    shape, basis = Shape(ROOMY, 2), np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
    chart = Chart(shape.outline, np.eye(2), np.eye(2), basis)
    axes = chart.outline.even_axes([60, 50])
    mesh = shape.mesh(axes, chart)
    projection, weights = Projection(mesh, [0], axes), np.exp(-(mesh.points[:, 1] ** 2) / 0.2)
    marginal = (projection.shares @ weights / projection.sizes)[3:-3]
    assert marginal.std() < 0.015 * marginal.mean()


@pytest.mark.slow
def test_the_projection_of_a_cylinder_has_its_area():
    mesh = Shape(fm.MeshFile(ROOT / "meshes" / "cylinder.geo"), 3).outline
    projection = Projection(mesh, [0, 1], mesh.even_axes(9))
    assert projection.sizes.sum() == pytest.approx(mesh.volumes.sum() / mesh.extent[2], rel=0.05)


def test_the_targets_states_may_come_in_any_order(brownian_sketch):
    swapped = sketch(problem(target=fm.Gaussian([0, 0.5], 0.1), target_states=["y", "x"]))
    assert swapped.cost == pytest.approx(brownian_sketch.cost, rel=1e-6)
    assert swapped.summary["flown"]["agrees"]


ALL_THREE = ON_X | {"input_limits": [[-3, 3], [-1, 1]], "terminal_cost": "y^2", "penalty": 5}


@pytest.fixture(scope="module")
def all_three(tmp_path_factory):
    return sketch(problem(**ALL_THREE), output=tmp_path_factory.mktemp("all_three"))


def test_a_warm_start_needs_fewer_epochs(all_three):
    again = sketch(problem(**ALL_THREE), start=all_three)
    assert again.cost == pytest.approx(all_three.cost, rel=0.01)
    assert again.summary["epochs"] < all_three.summary["epochs"]


@pytest.mark.parametrize(
    ("key", "change"),
    [
        ("input_limits", {"input_limits": [[-3, 3], [-1, 1.1]]}),
        ("input_limits", {"input_limits": None}),
        ("terminal_cost", {"terminal_cost": "1.01*y^2"}),
        ("target.states", {"target_states": ["y"]}),
    ],
)
def test_a_checkpoint_notices_a_change(all_three, key, change):
    with pytest.raises(fm.MemhornError, match=key):
        sketch(problem(**ALL_THREE | change), output=all_three.folder, resume=True)


TURNING = {"input": [["cos(x)"], ["sin(x)"]], "input_limits": [[-1, 1]]}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"input_limits": [[1, -1], [0, 1]]}, r"input_limits\[0\]: the low end 1 must be below"),
        ({"input_limits": [[-1, 1]]}, "input_limits: has 1 intervals for 2 inputs"),
        ({"input_limits": [[-1, 1]] * 2, "control_weight": [[2, 1], [1, 2]]}, "control_weight that is not diagonal"),
        (ON_X | {"target_states": ["z"]}, "target.states: unknown state 'z'"),
        ({"target": None}, "give a target, a terminal_cost, or both"),
        ({"target": None, "terminal_cost": "log(x)"}, "terminal_cost: is NaN"),
        (ON_X | {"target": fm.Gaussian([9], 0.1)}, "target: the density has no mass in the domain"),
    ],
)
def test_bad_objectives_are_named(changes, message):
    with pytest.raises(fm.InputError, match=message):
        sketch(problem(**changes))


@in_ci
def test_a_plain_box_takes_limits_that_no_lattice_can_follow():
    def is_on_a_mesh(changes):
        return isinstance(choose_scheme(MPI.COMM_SELF, problem(**changes), TINY, print), MeshScheme)

    assert is_on_a_mesh({"input": [[1, -1], [1, 1]], "noise": 0.5, "input_limits": [[-1, 1]] * 2})
    assert not is_on_a_mesh(TURNING)


@pytest.mark.parametrize("turned", [False, True], ids=["inputs that overlap", "inputs that turn"])
def test_any_limits_hold_beside_a_hole(turned):
    """The cost is linear, so each input stays at its limit and the mean moves in a straight line, past the hole."""
    inputs = [["cos(y)", "sin(y)"], [0, 0]] if turned else [[1, 1], [0, 1]]
    domain = fm.Box([[-2.5, 2.5], [-2.5, 2.5]], [fm.Hole([2, -2], 0.3)])
    entries = {"target": None, "terminal_cost": "-3*x", "noise": 0.3, "initial": fm.Gaussian([-0.5, 0.785], 0.004)}
    solution = sketch(
        problem(input=inputs, input_limits=[[-0.5, 0.5]] * 2, domain=domain, **entries), {"mesh_size": 0.12}
    )
    speed = 0.5 * 2**0.5 * np.exp(-(0.004 + 0.045) / 2) if turned else 1
    assert solution.cost == pytest.approx(0.25 + 1.5 - 3 * speed, abs=0.02)
    assert abs(solution.control(0.5, np.random.default_rng(0).uniform(-3, 3, (500, 2)))).max() <= 0.5
