"""A result, read from its folder. It needs neither MPI nor DOLFINx."""

import os
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_memhorn.arrays import Floats
from fem_memhorn.errors import InputError, MemhornError, StorageError
from fem_memhorn.model import checks
from fem_memhorn.model.problem import Problem
from fem_memhorn.particles import flight_times, fly
from fem_memhorn.policy import load_policy
from fem_memhorn.storage.archive import writing
from fem_memhorn.storage.fields import Fields, FrameFields
from fem_memhorn.storage.folder import RESULT_FILES, read_summary


@dataclass(frozen=True)
class Trajectories:
    """`states` is (times, particles, n), `controls` (times, particles, m), and `costs` (particles,)."""

    times: Floats
    states: Floats
    controls: Floats
    costs: Floats


class Solution:
    """What `solve` returns. `summary` is the content of `summary.json`, and `history` its epochs."""

    def __init__(self, folder: str | os.PathLike[str], problem: Problem | None = None) -> None:
        self.folder, self._problem = Path(folder).absolute(), problem
        self.summary = summary = read_summary(self.folder)
        self.status: str = summary["status"]
        self.message: str = summary["message"]
        self.cost: float = summary["cost"]
        self.terminal_error: float | None = summary["terminal_error"]
        self.history: list[dict[str, Any]] = summary["history"]
        self.policy = load_policy(self.folder)
        is_mesh = summary["format_version"] == 1
        self._fields = Fields(self.folder, len(summary["states"])) if is_mesh else FrameFields(self.folder)
        self.times: Floats = self._fields.times

    def __repr__(self) -> str:
        error = "" if self.terminal_error is None else f", terminal_error={self.terminal_error:.2g}"
        return f"Solution({self.status}, cost={self.cost:.5g}{error})"

    def control(self, t: float, x: ArrayLike) -> Floats:
        """u(t, x), of shape (N, m) for x of shape (N, n)."""
        return self.policy(t, x)

    def density(self, t: float, x: ArrayLike) -> Floats:
        """ρ(t, x), of shape (N,); zero outside the domain or the solved region."""
        return np.maximum(self._fields.density(t, x), 0)

    def value(self, t: float, x: ArrayLike) -> Floats:
        """S(t, x) = λ log φ, which is fixed up to a constant."""
        return self._fields.value(t, x, self.summary["stability"]["lambda"])

    def simulate(self, particles: int | ArrayLike = 1000, seed: int = 0) -> Trajectories:
        """Fly that many particles from the start density, or fly from the given points."""
        if self._problem is None:
            raise InputError("simulate needs the dynamics: use load_solution(folder, problem)")
        walls, dim, rng = self._fields.walls, len(self.summary["states"]), np.random.default_rng(seed)
        if np.ndim(particles) == 0:
            count = checks.count("particles", particles, 1, 10**7)
            x = self._fields.starts(self._problem.initial, count, rng)
        else:
            x = np.atleast_2d(np.array(particles, float))
            if x.shape[1:] != (dim,) or not walls.contains(x).all():
                raise InputError(f"particles: expected points of shape (N, {dim}) inside the domain")
        steps = 4 * self.summary["flown"]["steps"] if self.summary["flown"] else 8 * len(self.times)
        times, states, controls = flight_times(self.times, steps), [], []
        for moment in fly(self._problem, walls, self.policy, x, times, lambda p: rng.standard_normal((len(x), p))):
            states.append(moment.x)
            controls.append(moment.u)
        return Trajectories(times, np.array(states), np.array(controls), moment.cost)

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


class NotConverged(MemhornError):
    """The solve ended with a status other than `converged`. `solution` is the best result found."""

    def __init__(self, solution: Solution) -> None:
        super().__init__(f"{solution.status}: {solution.message}")
        self.solution = solution
