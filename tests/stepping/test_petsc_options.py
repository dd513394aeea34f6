"""The user's PETSc options reach the solvers, are checked, and cannot make a solve inexact unseen."""

import contextlib
import gc
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import edited
from mpi4py import MPI
from petsc4py import PETSc

from fem_memhorn import InputError, load_problem
from fem_memhorn.errors import SweepFailed
from fem_memhorn.mesh.operator.system import AssembledSystem
from fem_memhorn.stepping.solvers import LinearSolver, NewtonSolver

SIZE = 30
LINKS = np.random.default_rng(0).random((SIZE, SIZE)) < 0.15
GENERATOR = LINKS - np.diag(LINKS.sum(1))
ROWS, COLUMNS = np.nonzero(LINKS | np.eye(SIZE, dtype=bool))
RIGHT = np.linspace(1, 2, SIZE)
UNKNOWNS = SimpleNamespace(comm=MPI.COMM_SELF, size=SIZE, whole_size=SIZE, dim=2, rows=ROWS, columns=COLUMNS)
OPERATOR = SimpleNamespace(**vars(UNKNOWNS), system=lambda transposed: AssembledSystem(UNKNOWNS, transposed))
# K(S) = L S − S³ for the generator L of a random graph, on which ILU is far from exact.
EQUATION = SimpleNamespace(
    rate=lambda value: GENERATOR @ value - value**3,
    entries=lambda value, step: (np.diag(1 + 3 * step * value**2) - step * GENERATOR)[ROWS, COLUMNS],
    jacobian=lambda value: SimpleNamespace(entries=lambda step: EQUATION.entries(value, step)),
    evaluate=lambda value: (EQUATION.rate(value), EQUATION.jacobian(value)),
)

pytestmark = pytest.mark.filterwarnings("error")


def linear_error(options, tolerance=None):
    with contextlib.closing(LinearSolver(OPERATOR, options, transposed=True, tolerance=tolerance)) as solver:
        solver.load(EQUATION.jacobian(np.zeros(SIZE)), 1)
        return abs((np.eye(SIZE) - GENERATOR).T @ solver.solve(RIGHT, RIGHT) - RIGHT).max()


def newton_error(options, cautious=False):
    with contextlib.closing(NewtonSolver(OPERATOR, options, cautious)) as solver:
        value = solver.solve(EQUATION, RIGHT, 1, RIGHT, 1e-11).value
    return abs(value - EQUATION.rate(value) - RIGHT).max()


@pytest.mark.parametrize(("name", "printed"), [("snes_monitor", "SNES Function norm"), ("snes_view", "SNES Object")])
def test_true_and_false_switch_a_viewer(capfd, tmp_path, monkeypatch, name, printed):
    monkeypatch.chdir(tmp_path)
    for switch in (True, False, "true", 0):
        assert newton_error({f"backward_{name}": switch}) < 1e-9
        assert (printed in capfd.readouterr().out) == bool(switch)
    assert not list(tmp_path.iterdir())
    assert not [name for name in PETSc.Options().getAll() if name.startswith("backward_")]


def test_an_option_that_is_never_read_is_warned_of():
    with pytest.warns(UserWarning, match="did not read 'forward_ksp_rtoll'") as caught:
        linear_error({"forward_ksp_rtoll": 1e-3, "forward_pc_factor_levels": 1, "backward_snes_rtol": 0}, 1e-8)
    assert len(caught) == 1


def test_a_value_in_the_name_is_refused():
    with pytest.raises(InputError, match="name = value"):
        linear_error({"forward_pc_type lu": True}, 1e-8)


@pytest.mark.parametrize(
    "option",
    [
        'forward_pc_python_type = "mine.Preconditioner"',
        'backward_exact_snes_PYTHON_type = "mine.Solver"',
        'backward_snes_monitor_python = "mine.py"',
        'forward_pc_type = "python"',
        'forward_ksp_view = "python:mine.Viewer"',
        'forward_ksp_view = "ascii,Python:mine.Viewer"',
        'forward_dll_append = "mine.so"',
    ],
)
def test_a_problem_file_cannot_make_petsc_load_code(tmp_path, option):
    with pytest.raises(InputError, match=f"{option.split()[0]}: this would make PETSc load code"):
        load_problem(edited(tmp_path, "[solver]", f"[solver]\npetsc_options = {{ {option} }}"))


def test_a_file_named_after_python_is_no_code(tmp_path):
    path = edited(tmp_path, "[solver]", '[solver]\npetsc_options = { forward_ksp_view = ":python.log" }')
    assert load_problem(path)[1].petsc_options == {"forward_ksp_view": ":python.log"}


def test_the_fallbacks_stay_exact_whatever_the_settings_or_the_environment_say():
    assert linear_error({"forward_pc_type": "jacobi", "forward_ksp_max_it": 1}) < 1e-12
    crude = {"backward_snes_type": "ksponly", "backward_pc_type": "none", "backward_ksp_max_it": 0}
    assert newton_error(crude, cautious=True) < 1e-9
    database = PETSc.Options()
    database["forward_pc_type"] = "jacobi"
    try:
        assert linear_error({}) < 1e-12
    finally:
        database.delValue("forward_pc_type")


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: linear_error({"forward_ksp_type": "preonly"}, 1e-8),
        lambda: linear_error({"forward_exact_pc_type": "ilu"}),
        lambda: newton_error({"backward_snes_type": "ksponly"}),
    ],
)
def test_a_single_sweep_is_not_taken_for_a_solution(attempt):
    with pytest.raises(SweepFailed, match="left a residual"):
        attempt()


@pytest.mark.parametrize("kind", [KeyboardInterrupt, MemoryError, InputError])
@pytest.mark.parametrize("options", [{}, {"backward_snes_rtol": 0}])
@pytest.mark.parametrize("callback", ["rate", "entries"])
def test_an_error_in_a_callback_is_raised_as_itself(monkeypatch, kind, options, callback):
    def fail(*_arguments):
        raise kind("the original")

    monkeypatch.setattr(EQUATION, callback, fail)
    gc.disable()  # Hypothesis has a hook in the collector, which would swallow an error on its way through PETSc
    try:
        with pytest.raises(kind, match=r"^the original$"):
            newton_error(options)
    finally:
        gc.enable()
