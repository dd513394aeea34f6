"""On a frame's unassembled matrix, a PETSc option either gives the usual answer or is refused by name."""

import contextlib

import numpy as np
import pytest
from helpers import problem
from mpi4py import MPI
from petsc4py import PETSc

from fem_memhorn import InputError
from fem_memhorn.frame.geometry.frame import Frame
from fem_memhorn.frame.operator.operator import Operator
from fem_memhorn.frame.operator.terms import Dynamics
from fem_memhorn.geometry.lattice import Lattice
from fem_memhorn.geometry.quadratic import Quadratic
from fem_memhorn.stepping.sweeps import Sweeps, stage_times
from fem_memhorn.survey.ends import space_of
from fem_memhorn.survey.jumps import Jumps

TIMES = np.linspace(0, 1, 5)
LATTICE = Lattice(np.zeros(2), np.eye(2), [np.linspace(-3, 3, 12)] * 2, np.zeros(2))
TERMINAL = np.sin(LATTICE.points.sum(1))


def operator():
    case = problem(domain=None, drift=["y", "-x*(1 + t)"], noise=[[0.2], [0.5]])
    frame = Frame.of(TIMES, [LATTICE] * 5, [Quadratic(0.0, np.zeros(2), np.zeros((2, 2)))] * 5)
    return Operator(MPI.COMM_SELF, Dynamics(case, space_of(case), 1.0, Jumps()), frame, stage_times(TIMES), None)


def swept(options):
    with contextlib.closing(Sweeps(operator(), TIMES, None, options, 1e-11, euler=False)) as sweeps:
        return np.r_[sweeps.backward(TERMINAL, 1e-10), sweeps.forward(np.ones(len(TERMINAL)))]


@pytest.mark.parametrize(
    "options",
    [
        {"backward_snes_lag_jacobian": 3},
        {"backward_snes_lag_jacobian": -2},
        {"backward_snes_mf_operator": True},
        {"backward_snes_type": "qn"},
        {"forward_pc_type": "none"},
    ],
    ids=str,
)
def test_another_method_gives_the_same_answer(options):
    assert swept(options) == pytest.approx(swept({}), abs=1e-7)


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("forward_pc_type", "jacobi", "never assembled"),
        ("backward_pc_type", "jacobi", "never assembled"),
        ("forward_pc_type", "ilu", "never assembled"),
        ("backward_snes_type", "newtontr", "never assembled"),
        ("forward_ksp_type", "magic", "Unable to find"),
        ("forward_pc_python_type", "no_such.Class", "No module named"),
    ],
)
def test_what_cannot_work_is_refused_with_its_name_and_cause(name, value, cause):
    with pytest.raises(InputError, match=f"{name} = {value}: .*{cause}"):
        swept({name: value})


def test_an_option_from_the_environment_is_refused_likewise():
    database = PETSc.Options()
    database["forward_pc_type"] = "jacobi"
    try:
        with pytest.raises(InputError, match=r"forward_pc_type = jacobi: .*never assembled"):
            swept({})
    finally:
        database.delValue("forward_pc_type")
