"""What an operator gives depends only on what it is asked, and outlasts later calls."""

import numpy as np
import pytest
from helpers import problem
from mpi4py import MPI

from fem_memhorn.frame.geometry.frame import Frame
from fem_memhorn.frame.geometry.grid import Damping
from fem_memhorn.frame.operator.operator import Operator
from fem_memhorn.frame.operator.terms import Dynamics
from fem_memhorn.geometry import Lattice, Quadratic
from fem_memhorn.mesh.geometry.chart import Chart
from fem_memhorn.mesh.geometry.domain.shape import Shape
from fem_memhorn.mesh.geometry.grid import MeshGrid
from fem_memhorn.mesh.operator.cells import CellOperator
from fem_memhorn.mesh.operator.edges import EdgeOperator
from fem_memhorn.mesh.planning.survey import survey
from fem_memhorn.stepping.operator import Stage
from fem_memhorn.stepping.sweeps import stage_times
from fem_memhorn.survey import Jumps
from fem_memhorn.survey.ends import space_of

TIMES = np.linspace(0, 1, 5)


def on_frame(drift, damping):
    case = problem(domain=None, drift=drift, noise=[[0.2], [0.5]])
    lattice = Lattice(np.zeros(2), np.eye(2), [np.linspace(-3, 3, 12)] * 2, np.zeros(2))
    frame = Frame.of(TIMES, [lattice] * 5, [Quadratic(0.0, np.ones(2), np.eye(2))] * 5)
    dynamics = Dynamics(case, space_of(case), 1.0, Jumps())
    return Operator(MPI.COMM_SELF, dynamics, frame, stage_times(TIMES), None, damping)


def on_mesh(drift, kind):
    case = problem(drift=drift)
    shape = Shape(case.domain, 2)
    found = survey(case, shape.outline)
    axes = [np.linspace(*ends, 7) for ends in shape.outline.bounds.T]
    mesh = shape.mesh(axes, Chart(shape.outline, found.metric, found.metric, np.eye(2)))
    return kind(MPI.COMM_SELF, case, MeshGrid(mesh, TIMES, axes, 1.0, False, False), found, stage_times(TIMES), None)


OPERATORS = {
    "frame": lambda drift: on_frame(drift, Damping.LIGHT),
    "limited frame": lambda drift: on_frame(drift, Damping.LIMITED),
    "edges": lambda drift: on_mesh(drift, EdgeOperator),
    "cells": lambda drift: on_mesh(drift, CellOperator),
}


def product(system, vector):
    x, y = system.matrix.createVecs()
    x.array[:] = vector
    system.matrix.mult(x, y)
    return y.array.copy()


@pytest.mark.parametrize("drift", [["y", "-x"], ["y", "-x*(1 + t)"]], ids=["steady", "changing"])
@pytest.mark.parametrize("name", OPERATORS)
def test_no_call_changes_what_another_gave_or_will_give(name, drift):
    operator = OPERATORS[name](drift)
    rng = np.random.default_rng(0)
    value, other, change = rng.normal(size=(3, operator.size))
    stage = Stage(3, 1.0, rng.normal(size=(3, operator.size)))
    equation = operator.equation_near(stage, value, None)
    rate, jacobian = equation.evaluate(value)
    system = operator.system(transposed=False)
    system.load(jacobian, 0.1)
    expected = [rate.copy(), product(system, change)]

    for changes in ({"row": 2}, {"field": -stage.field}, {"mismatch": 0.5}):
        operator.equation_near(stage._replace(**changes), other, jacobian).evaluate(other)
    equation.evaluate(other)

    assert np.array_equal([rate, product(system, change)], expected)
    for again in (equation, operator.equation(stage, equation.closure), operator.equation_near(stage, value, None)):
        system.load(again.jacobian(value), 0.1)
        assert np.array_equal([again.evaluate(value)[0], product(system, change)], expected)
    up, down = (equation.evaluate(value + size * change)[0] for size in (1e-7, -1e-7))
    assert expected[1] == pytest.approx(change - 0.1 * (up - down) / 2e-7, abs=1e-5)
