"""The estimate of the cost and of its error, on made-up sequences of grids whose limit is 1."""

import numpy as np
import pytest
from helpers import problem

import fem_memhorn as fm
from fem_memhorn.geometry.spacing import lattice_volumes
from fem_memhorn.mesh.geometry.cells import HatCells, node_masses
from fem_memhorn.mesh.geometry.domain.shape import Shape
from fem_memhorn.mesh.geometry.mesh import lattice_simplices
from fem_memhorn.mesh.planning.survey import survey
from fem_memhorn.supervision.estimate import estimate, solved_run
from fem_memhorn.survey.means import entropy_of_rounding


def grids(meshes=2, space=-0.004, time=-0.003, order=2.0, time_order=2.0, **changes):
    """The first mesh with 20 steps, then each with 32. `space` and `time` are the errors on the first grid."""
    levels = []
    for mesh, steps in [(0, 20), *((mesh, 32) for mesh in range(meshes))]:
        cost = 1 + space / 1.4 ** (order * mesh) + time * (20 / steps) ** time_order
        level = {"outcome": "done", "mesh": mesh, "layout": 0, "unknowns": 1000 * 1.96**mesh, "steps": steps}
        levels.append(level | {"cost_at_limit": cost, "split": mesh > 0, "remainder": 0.0, "leak": 0.0} | changes)
    return levels


def of(levels, smooth=True):
    return estimate(levels, 2, 2, smooth)


def test_errors_of_the_expected_orders_are_extrapolated_away():
    found = of(grids())
    assert found.cost == pytest.approx(1, abs=1e-12) and found.is_complete
    assert 0 < found.total < abs(grids()[-1]["cost_at_limit"] - 1) / 3


def test_with_bang_bang_control_a_change_from_more_steps_is_doubted_and_not_extrapolated():
    levels = grids(3, space=0.0, time=0.0, is_bang_bang=True)
    levels[0]["cost_at_limit"] += 0.01  # by chance, on the coarsest nodes
    found = of(levels, smooth=False)
    assert found.cost == pytest.approx(1) and found.time == pytest.approx(np.hypot(0.01 / (1.6**2 - 1), 32**-3))


@pytest.mark.parametrize("first_change", [0.0, 0.01])
def test_bang_bang_costs_that_agree_by_chance_leave_as_much_doubt_as_any_others(first_change):
    def with_third_steps(**changes):
        early, late, finer = grids(space=0.0, time=0.0, **changes)
        early["cost_at_limit"] += first_change
        return of([early, late, finer, finer | {"steps": 50}], smooth=False)

    assert with_third_steps(is_bang_bang=True).time == pytest.approx(with_third_steps().time)
    assert with_third_steps(is_bang_bang=True).time >= max(50**-3, first_change / (20**-2 - 32**-2) / 50**2)


def test_an_error_in_time_from_much_coarser_nodes_is_all_in_doubt_until_it_is_measured_again():
    correction, levels = 0.003 * (20 / 32) ** 2, grids(4)
    assert of(levels[:-1]).time < correction / 3 and of(levels).time >= correction
    again = levels[-1] | {"steps": 50, "cost_at_limit": levels[-1]["cost_at_limit"] + correction - 0.003 * 0.4**2}
    assert of([*levels, again]).time < 0.003 * 0.4**2 / 3


@pytest.mark.parametrize("costs", [(28.0, 28.0, 8.1), (40.0, 20.0, 8.1), (28.0, 8.1, 8.1)])
def test_grids_that_are_far_apart_are_not_extrapolated(costs):
    levels = [level | {"cost_at_limit": cost} for level, cost in zip(grids(), costs, strict=True)]
    found = of(levels)
    assert found.cost == 8.1 and found.total > 8.1


def test_errors_in_space_and_time_that_cancel_are_both_seen():
    levels = grids(space=0.004 * (1 - 1.6**-2) / (1 - 1.4**-2), time=-0.004)
    assert levels[0]["cost_at_limit"] == pytest.approx(levels[-1]["cost_at_limit"])
    found = of(levels)
    assert found.cost == pytest.approx(1) and min(found.space, found.time) > 2e-4


@pytest.mark.parametrize(
    ("meshes", "order", "smooth", "split"),
    [(2, 1.7, True, True), (2, 2.4, True, True), (2, 1.1, True, False), (2, 1, False, True), (2, 2, False, True)]
    + [(2, order, False, False) for order in (1, 2)]
    + [(3, order, smooth, True) for order in (0.8, 1, 1.5, 3, 4) for smooth in (True, False)],
)
def test_another_order_stays_within_the_estimate(meshes, order, smooth, split):
    found = of(grids(meshes, order=order, time=0, split=split), smooth)
    assert abs(found.cost - 1) <= found.space + 1e-12


@pytest.mark.parametrize("order", [1.8, 2.3])
def test_likewise_in_time(order):
    found = of(grids(space=0, time_order=order))
    assert abs(found.cost - 1) <= found.time


def test_three_meshes_show_the_order_at_an_edge():
    assert of(grids(3, order=1.2), smooth=False).cost == pytest.approx(1, abs=1e-9)


def test_one_change_between_unrelated_meshes_at_an_edge_is_not_extrapolated():
    levels = grids(time=0, split=False)
    assert of(levels, smooth=False).cost == levels[-1]["cost_at_limit"]


def test_jitter_between_meshes_of_nearly_one_size_is_not_magnified():
    levels = grids(3, time=0, split=False)
    near = levels[-1] | {"mesh": 9, "unknowns": levels[-1]["unknowns"] / 1.05}
    near["cost_at_limit"] += 0.001
    assert of([*levels[:-1], near, levels[-1]]) == of(levels)


def test_two_costs_that_agree_by_chance_are_not_believed():
    levels = grids(3, time=0)
    levels[-1]["cost_at_limit"] = levels[-2]["cost_at_limit"]
    assert of(levels).space > (levels[-2]["cost_at_limit"] - levels[-3]["cost_at_limit"]) / 3


@pytest.mark.parametrize(("key", "sign"), [("upwinding", 1), ("rounding", -1)])
def test_a_measured_error_is_taken_out_before_extrapolating(key, sign):
    levels = grids()
    for level in levels:
        level[key] = 0.002 / 20 ** level["mesh"]
        level["cost_at_limit"] += sign * level[key]
    assert of(levels).cost == pytest.approx(1, abs=1e-12)


def test_a_pair_of_grids_that_agree_still_leaves_the_next_order_in_doubt():
    found = of(grids(space=0, time=0, next_order=0.001))
    assert found.space == pytest.approx(0.001) and found.time == pytest.approx(32**-3)


def test_the_recursion_and_the_leak_count():
    assert of(grids(0, remainder=0.004, leak=0.003)).total == pytest.approx(0.005, rel=0.01)
    assert of(grids(remainder=0.002)).space > of(grids()).space


def test_what_no_pair_of_grids_has_measured_is_unknown():
    assert of(grids(1)).space is None and of(grids(1)).cost == grids(1)[-1]["cost_at_limit"]
    assert of(grids()[1:]).time is None


@pytest.mark.parametrize("change", [{"layout": 1}, {"steps": 20}], ids=["a new layout", "steps dropped again"])
def test_an_error_in_time_that_was_measured_on_other_nodes_is_all_in_doubt(change):
    levels = grids()
    levels[-1] |= change
    assert of(levels).time > 0.003 * (20 / levels[-1]["steps"]) ** 2 > 3 * of(grids()).time


def test_only_the_latest_solved_grids_are_compared():
    levels = grids(3)
    levels[1]["outcome"] = "stuck"
    assert solved_run(levels) == levels[2:]


@pytest.mark.parametrize(
    ("changes", "smooth"),
    [
        ({}, True),
        ({"target": "exp(-9*((x - 0.5)^2 + y^2))", "state_cost": "abs(x) + tanh(30*y)"}, True),
        ({"target": "(abs(x) < 0.5) * (abs(y) < 0.5)"}, False),
        ({"initial": "(1 - x^2 - y^2) * (x^2 + y^2 < 1)"}, False),
        ({"state_cost": "x^2 + (y > 0.3) * (t > 0.4)"}, False),
        ({"terminal_cost": "x > 0"}, False),
        ({"input_limits": [[-1, 1], [-1, 1]]}, False),
        ({"domain": fm.Box([[-2, 2], [-1.5, 1.5]], holes=[fm.Hole([0, 1], 0.2)])}, False),
    ],
)
def test_edges_and_holes_are_noticed_on_a_mesh(changes, smooth):
    case = problem(**changes)
    assert survey(case, Shape(case.domain, 2).outline).traits.smooth == smooth


def test_the_entropy_of_rounding_is_what_the_nodes_add_to_a_square():
    axes, target = [np.linspace(-1, 1, 41)] * 2, problem(target="(abs(x) < 0.5) * (abs(y) < 0.5)").target
    mesh, volumes = lattice_simplices(axes), lattice_volumes(axes).ravel()
    masses = node_masses(target, mesh, volumes, [0, 1], False)
    added = -masses @ np.log((masses + 1e-300) / volumes)  # a unit square has none
    assert added > 0.05 and entropy_of_rounding(target, HatCells(mesh), volumes) == pytest.approx(added, rel=0.05)
