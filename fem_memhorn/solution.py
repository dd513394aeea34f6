"""A result, read from its folder. It needs neither MPI nor DOLFINx."""

import contextlib
import functools
import json
import os
import pickle
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_memhorn.errors import InputError, MemhornError, StorageError
from fem_memhorn.flight.hold import held
from fem_memhorn.flight.particles import Law, flight_times, fly, independent_normals
from fem_memhorn.geometry import at_each_time
from fem_memhorn.model import Problem, checks
from fem_memhorn.policy import Policy
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.runtime.files import remove_with, temporary_folder
from fem_memhorn.runtime.stages import guarding
from fem_memhorn.storage.archive import writing
from fem_memhorn.storage.fields import Fields
from fem_memhorn.storage.folder import RESULT_FILES, SUMMARY, read_summary
from fem_memhorn.storage.policy_file import FILE_NAME, PolicyFile
from fem_memhorn.storage.versions import registration_of
from fem_memhorn.storage.xdmf import DATA, INDEX


@dataclass(frozen=True)
class Trajectories:
    """`states` is (times, particles, n), `controls` (times, particles, m), and `costs` (particles,)."""

    times: Floats
    states: Floats
    controls: Floats
    costs: Floats


class Solution:
    """What `solve` returns. `summary` is the content of `summary.json`, and `history` its epochs.

    In `control`, `density` and `value`, t is one time, or one for each point.
    """

    def __init__(self, folder: str | os.PathLike[str], problem: Problem | None = None) -> None:
        self.folder = Path(folder).absolute()
        self._problem = problem
        summary = read_summary(self.folder)
        self.summary = summary
        self.status: str = summary["status"]
        self.message: str = summary["message"]
        self.cost: float = summary["cost"]
        self.terminal_error: float | None = summary["terminal_error"]
        self.history: list[dict[str, Any]] = summary["history"]
        self._dim = len(summary["states"])
        self._policy_file = PolicyFile(self.folder / FILE_NAME)
        self._fields: Fields = registration_of(summary).fields(self.folder)
        self.times: Floats = self._fields.times
        self._is_temporary = False
        self._index = b""
        with contextlib.suppress(OSError):  # only ParaView needs it
            self._index = (self.folder / INDEX).read_bytes()

    def __repr__(self) -> str:
        error = "" if self.terminal_error is None else f", terminal_error={self.terminal_error:.2g}"
        return f"Solution({self.status}, cost={self.cost:.5g}{error})"

    def __reduce__(self) -> tuple[Any, ...]:
        """The files go with it, since the folder may be gone by the time that it is unpickled."""
        files = {FILE_NAME: self._policy_file.content(), DATA: self._fields.content(), INDEX: self._index}
        files[SUMMARY] = json.dumps(self.summary, indent=1).encode()
        return _unpickled, (None if self._is_temporary else str(self.folder), files, _if_it_pickles(self._problem))

    @functools.cached_property
    def policy(self) -> Policy:
        """As `load_policy` gives it."""
        return Policy(self._policy_file.hold(), self.folder)

    def control(self, t: ArrayLike, x: ArrayLike) -> Floats:
        """u(t, x), of shape (N, m) for x of shape (N, n)."""
        return self.policy(t, x)

    def density(self, t: ArrayLike, x: ArrayLike) -> Floats:
        """ρ(t, x), of shape (N,); zero outside the domain or the solved region."""
        return np.maximum(at_each_time(self._fields.density, t, x, self._dim), 0)

    def value(self, t: ArrayLike, x: ArrayLike) -> Floats:
        """S(t, x) = λ log φ, which is fixed up to a constant."""
        lam = self.summary["stability"]["lambda"]
        return at_each_time(functools.partial(self._fields.value, lam=lam), t, x, self._dim)

    @guarding("flying particles")
    def simulate(self, particles: int | ArrayLike = 1000, seed: int = 0, period: float | None = None) -> Trajectories:
        """Fly that many particles from the start density, or fly from the given points.

        With a `period`, the policy is read only that often, and each control is held until the next.
        """
        if self._problem is None:
            raise InputError("simulate needs the dynamics: use load_solution(folder, problem)")
        rng = np.random.default_rng(seed)
        x = self._starts(self._problem, particles, rng)
        flown = self.summary["flown"]
        # Well beyond the particle check's steps, whose error it corrected for and this flight cannot.
        steps = 4 * flown["steps"] if flown else 8 * len(self.times)
        times = flight_times(self.times, steps)
        law: Law = self.policy
        if period is not None:
            law, times = held(self.policy, times, checks.positive("period", period))

        states = []
        controls = []
        for moment in fly(self._problem, self._fields.walls, law, x, times, independent_normals(rng, len(x))):
            states.append(moment.x)
            controls.append(moment.u)
        return Trajectories(times, np.array(states), np.array(controls), moment.cost)

    def _starts(self, problem: Problem, particles: int | ArrayLike, rng: np.random.Generator) -> Floats:
        if np.ndim(particles) == 0:
            return self._fields.starts(problem.initial, checks.count("particles", particles, 1, 10**7), rng)
        x = np.atleast_2d(np.array(particles, float))
        if x.shape[1:] != (self._dim,) or not self._fields.walls.contains(x).all():
            raise InputError(f"particles: expected points of shape (N, {self._dim}) inside the domain")
        return x

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Copy the results to a folder that holds none. Under MPI, call it on one rank."""
        target = Path(folder)
        if any((target / name).exists() for name in RESULT_FILES):
            raise StorageError(f"{target}: already holds results")
        with writing(target):
            target.mkdir(parents=True, exist_ok=True)
            for name in RESULT_FILES:
                shutil.copyfile(self.folder / name, target / name)


def load_solution(folder: str | os.PathLike[str], problem: Problem | None = None) -> Solution:
    """Open a result folder. Only `simulate` needs the `problem`."""
    return Solution(folder, problem)


def make_temporary(solution: Solution) -> None:
    """Its folder is removed with it."""
    solution._is_temporary = True
    remove_with(solution, solution.folder)


def _if_it_pickles(problem: Problem | None) -> Problem | None:
    """A lambda in the dynamics must not keep a worker from handing back its result."""
    try:
        pickle.dumps(problem)
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    return problem


def _unpickled(folder: str | None, files: dict[str, bytes], problem: Problem | None) -> Solution:
    """In its own folder if that still holds it, and otherwise in a temporary one. Pickles name this function."""
    with contextlib.suppress(StorageError):
        if folder is not None and read_summary(Path(folder)) == json.loads(files[SUMMARY]):
            return Solution(folder, problem)
    copy = temporary_folder()
    try:
        with writing(copy):
            for name, content in files.items():
                (copy / name).write_bytes(content)
        solution = Solution(copy, problem)
    except BaseException:
        shutil.rmtree(copy, ignore_errors=True)
        raise
    make_temporary(solution)
    return solution


class NotConverged(MemhornError):
    """The solve ended with a status other than `converged`. `solution` is the best result found."""

    def __init__(self, solution: Solution) -> None:
        super().__init__(f"{solution.status}: {solution.message}")
        self.solution = solution

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.solution,)
