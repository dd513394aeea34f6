"""The discretisation, against closed forms and against its own derivatives."""

import contextlib
import dataclasses
import re

import numpy as np
import pytest
from helpers import IN_CI, fitted_rate, in_ci, problem
from mpi4py import MPI

import fem_memhorn as fm
from fem_memhorn.mesh.geometry.chart import Chart
from fem_memhorn.mesh.geometry.domain.shape import Shape
from fem_memhorn.mesh.geometry.grid import MeshGrid
from fem_memhorn.mesh.operator import assembly
from fem_memhorn.mesh.operator.cells import CellOperator
from fem_memhorn.mesh.operator.classical import ClassicalSweeps
from fem_memhorn.mesh.operator.edges import EdgeOperator
from fem_memhorn.mesh.operator.forms import edge_forms
from fem_memhorn.mesh.planning.survey import survey
from fem_memhorn.stepping.sweeps import Sweeps, stage_times
from fem_memhorn.survey.jumps import Jumps

UNIT_SQUARE = fm.Box([[0, 1], [0, 1]])
MIDDLE = fm.Gaussian([0.5, 0.5], 0.02)


@contextlib.contextmanager
def sweeps_for(problem, cells, steps, pilot=False, on_cells=False):
    shape = Shape(problem.domain, len(problem.states))
    found = survey(problem, shape.outline)
    axes = [np.linspace(*ends, cells + 1) for ends in shape.outline.bounds.T]
    mesh = shape.mesh(axes, Chart(shape.outline, found.metric, found.metric, np.eye(len(axes))))
    grid = MeshGrid(mesh, np.linspace(*problem.horizon, steps + 1), axes, 1.0, pilot, False)
    operator = (CellOperator if on_cells else EdgeOperator)(
        MPI.COMM_SELF, problem, grid, dataclasses.replace(found, jumps=Jumps()), stage_times(grid.times), None
    )
    exact = {"forward_ksp_rtol": 1e-13}
    sweeps = Sweeps(operator, grid.times, None, exact, 1e-6, euler=pilot)
    try:
        yield sweeps, mesh.points, sweeps.operator.whole_volumes
    finally:
        sweeps.close()


def manufactured(dim):
    """A problem with every term, whose state cost makes a chosen S solve the backward equation."""
    import sympy

    t, *x = sympy.symbols(["t", "x", "y", "z"][: dim + 1])
    value = sympy.exp(-2 * t) * sympy.prod(sympy.cos(sympy.pi * k) for k in x) / 3  # flat at the walls
    drift = sympy.Matrix([x[1] * sympy.cos(t), -(x[0] ** 3), x[0]][:dim])
    g = sympy.Matrix([0, 1 + x[0] / 2, 0][:dim])
    sigma = sympy.diag(*[0.6 + x[0] ** 2 / 4, 1 + t * x[1] / 4, 0.8][:dim])
    slope = sympy.Matrix([value.diff(k) for k in x])
    spread = (sigma * sigma.T * sympy.hessian(value, x)).trace()
    cost = value.diff(t) + drift.dot(slope) + g.dot(slope) ** 2 / 2 + spread / 2
    blob = fm.Gaussian([0.5] * dim, 0.02)
    entries = {"drift": drift, "input": g, "noise": sigma, "state_cost": cost, "initial": blob, "target": blob}
    exact = sympy.lambdify([t, *x], value)
    return problem(states=x, domain=fm.Box([[0, 1]] * dim), **entries), lambda t, points: exact(t, *points.T)


@pytest.mark.parametrize(
    ("dim", "counts", "bound"), [(2, [8, 16, 32], 3e-4), pytest.param(3, [4, 8, 16], 2e-3, marks=IN_CI)]
)
def test_backward_sweep_is_second_order_in_space(dim, counts, bound):
    case, exact = manufactured(dim)
    errors = []
    for cells in counts:
        with sweeps_for(case, cells, 2 * cells) as (sweeps, x, volumes):
            errors.append(np.sqrt((sweeps.backward(exact(1, x), 1e-11) - exact(0, x)) ** 2 @ volumes))
    assert fitted_rate(1 / np.array(counts), errors) > 1.85
    assert errors[-1] < bound


@in_ci
def test_both_sweeps_are_second_order_in_time():
    case, exact = manufactured(2)
    results = []
    for steps in (16, 32, 64, 512):
        with sweeps_for(case, 10, steps) as (sweeps, x, volumes):
            results.append((sweeps.backward(exact(1, x), 1e-12), sweeps.forward(case.initial(x) * volumes)))
    for k in range(2):
        errors = [abs(result[k] - results[-1][k]).max() for result in results[:-1]]
        assert fitted_rate([1 / 16, 1 / 32, 1 / 64], errors) > 1.8
        assert errors[-1] < 1e-3 * abs(results[-1][k]).max()


def test_forward_sweep_converges_to_the_ornstein_uhlenbeck_density():
    case = problem(drift=["-x", "-y"], initial=fm.Gaussian([-0.5, 0], 0.1), domain=fm.Box([[-2.6, 2.4], [-2, 2]]))
    variances = 0.1 * np.exp(-2) + np.array([0.49, 0.25]) * (1 - np.exp(-2)) / 2
    exact = problem(target=fm.Gaussian([-0.5 / np.e, 0], np.diag(variances))).target
    errors = []
    for cells in (24, 48, 96):
        with sweeps_for(case, cells, cells // 2) as (sweeps, x, volumes):
            sweeps.backward(np.zeros(len(x)), 1e-10)
            errors.append(abs(sweeps.forward(case.initial(x) * volumes) - exact(x) * volumes).sum())
    assert fitted_rate([4, 2, 1], errors) > 1.85
    assert errors[-1] < 2e-3


HOLED = fm.Box([[0, 1], [0, 1]], [fm.Hole([0.2, 0.7], 0.12)])
ROUGH = {
    "aligned": {"drift": ["5*y", "-x"], "input": [[0], [1]], "domain": UNIT_SQUARE},
    "oblique": {"drift": ["y", "sin(t)"], "input": [["cos(3*t)"], ["sin(3*t)"]], "domain": HOLED},
    "limited": {"drift": ["5*y", "-x"], "input": [[0], ["1 + t*x"]], "input_limits": [[-2, 9]], "domain": HOLED},
    "never off": {"drift": ["5*y", "-x"], "input_limits": [[3, 12], [-np.inf, -1]], "domain": HOLED},
}


@pytest.mark.parametrize("name", ROUGH)
@pytest.mark.parametrize("on_cells", [False, True])
def test_forward_sweep_is_the_adjoint_and_conserves_mass(name, on_cells):
    """Steep enough that the upwinding acts."""
    case, rng = problem(**ROUGH[name], initial=MIDDLE, target=MIDDLE), np.random.default_rng(0)
    with sweeps_for(case, 12, 10, on_cells=on_cells) as (sweeps, x, _):
        terminal, change, mass = 6 * np.sin(5 * x[:, 0] + 3 * x[:, 1]), rng.normal(size=len(x)), rng.random(len(x))
        up, down = (sweeps.backward(terminal + size * change, 2e-12) for size in (1e-6, -1e-6))
        sweeps.backward(terminal, 2e-12)
        assert sweeps.forward(mass) @ change == pytest.approx(mass @ (up - down) / 2e-6, rel=1e-5)
        totals = [sweeps.masses[k].sum() for k in range(11)]
    assert totals == pytest.approx([mass.sum()] * 11, rel=1e-13)


def test_a_cliff_at_high_peclet_number_leaves_the_density_positive():
    case = problem(noise=0.05 * np.eye(2), drift=[1, 0], domain=UNIT_SQUARE, initial=MIDDLE, target=MIDDLE)
    with sweeps_for(case, 16, 10, pilot=True) as (sweeps, x, volumes):
        cliff = np.where(x[:, 1] > 0.6, 0.0, -3.0)
        start, reached = sweeps.backward(cliff, 1e-10), sweeps.forward(volumes)
    assert reached.min() > -1e-12
    assert start.min() >= -3 and start.max() <= 1e-8
    assert reached[cliff < 0].sum() < 0.01 * volumes[cliff < 0].sum()


def test_classical_sweeps_match_the_heat_kernel():
    """With matched channels φ solves the heat equation, whose cosine modes decay at a known rate."""
    case = problem(noise=0.5 * np.eye(2), domain=UNIT_SQUARE, initial=MIDDLE, target=MIDDLE)
    with sweeps_for(case, 32, 2) as (sweeps, x, volumes):
        linear, mode = ClassicalSweeps(sweeps.operator, sweeps.times, 400, 0.25), np.cos(np.pi * x[:, 0])
        start, reached = linear.epoch(0.25 * np.log(2 + mode), volumes)
        linear.close()
    assert np.exp(start / 0.25) == pytest.approx(2 + mode * np.exp(-0.125 * np.pi**2), abs=1.5e-3)
    assert reached.sum() == pytest.approx(1, abs=1e-12)


@in_ci
def test_a_kernel_whose_name_is_not_found_is_called_through_its_pointer(monkeypatch):
    forms, rng = edge_forms(False), np.random.default_rng(0)
    nodes = np.array([[0, 1], [1, 2], [2, 0]], np.uint32)
    data, value = assembly.FormData(rng.random((6, 3))), rng.normal(size=3)
    inlined = assembly.Assembler(forms, nodes)
    monkeypatch.setattr(assembly, "_KERNEL_NAME", re.compile("as another release might name it"))
    monkeypatch.setattr(assembly, "_module", assembly._module.__wrapped__)
    called = assembly.Assembler(forms, nodes)
    assert called._loops is not inlined._loops
    assert called.vector(data, value) == pytest.approx(inlined.vector(data, value), rel=1e-12)
    assert called.matrix(data, value, value) == pytest.approx(inlined.matrix(data, value, value), rel=1e-12)
