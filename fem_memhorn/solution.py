"""A result, read from its folder. It needs neither MPI nor DOLFINx."""

import functools
import os
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem_memhorn.arrays import Floats
from fem_memhorn.errors import InputError, MemhornError, StorageError
from fem_memhorn.geometry.grid import Series
from fem_memhorn.geometry.masses import draw
from fem_memhorn.geometry.mesh import Mesh
from fem_memhorn.model import checks
from fem_memhorn.model.problem import Problem
from fem_memhorn.particles import flight_times, fly
from fem_memhorn.policy import load_policy
from fem_memhorn.shared_file import SharedFile
from fem_memhorn.stack import require
from fem_memhorn.storage.archive import writing
from fem_memhorn.storage.folder import RESULT_FILES, read_summary
from fem_memhorn.storage.xdmf import DATA


@dataclass(frozen=True)
class Trajectories:
    """`states` is (times, particles, n), `controls` (times, particles, m), and `costs` (particles,)."""

    times: Floats
    states: Floats
    controls: Floats
    costs: Floats


class Fields:
    """The nodal arrays of `solution.h5`."""

    def __init__(self, folder: Path, dim: int) -> None:
        self._path = folder / DATA
        try:
            self._file = SharedFile(self._path)
        except OSError as error:
            raise StorageError(f"{self._path}: cannot be read: {error.strerror}") from None
        self.mesh, self.times = Mesh(self["points"][:, :dim], self["cells"]), self["times"]

    def __getitem__(self, name: str) -> Any:
        h5py = require("h5py", "h5py", "reading a solution's fields")
        try:
            # Given a file object, HDF5 takes no lock and does not mind how the user has the file open.
            with h5py.File(self._file.cursor(), "r") as data:
                return data[name][()]
        except (OSError, KeyError) as error:
            raise StorageError(f"{self._path}: is damaged ({error})") from None

    def series(self, name: str) -> Series:
        return Series(self.mesh, self.times, lambda k: self[f"{name}/{k}"])


class Solution:
    """What `solve` returns. `summary` is the content of `summary.json`, and `history` its epochs."""

    def __init__(self, folder: str | os.PathLike[str], problem: Problem | None = None) -> None:
        self.folder, self._problem = Path(folder).absolute(), problem
        self.summary = summary = read_summary(self.folder)
        self.status: str = summary["status"]
        self.message: str = summary["message"]
        self.cost: float = summary["cost"]
        self.terminal_error: float = summary["terminal_error"]
        self.history: list[dict[str, Any]] = summary["history"]
        self.policy = load_policy(self.folder)
        self._fields = Fields(self.folder, len(summary["states"]))
        self._series = functools.cache(self._fields.series)
        self.times: Floats = self._fields.times

    def __repr__(self) -> str:
        return f"Solution({self.status}, cost={self.cost:.5g}, terminal_error={self.terminal_error:.2g})"

    def control(self, t: float, x: ArrayLike) -> Floats:
        """u(t, x), of shape (N, m) for x of shape (N, n)."""
        return self.policy(t, x)

    def density(self, t: float, x: ArrayLike) -> Floats:
        """ρ(t, x), of shape (N,); zero outside the domain."""
        return np.maximum(self._series("rho")(t, x, extend=False)[..., 0], 0)

    def value(self, t: float, x: ArrayLike) -> Floats:
        """S(t, x) = λ log φ, which is fixed up to a constant."""
        lam: float = self.summary["stability"]["lambda"]
        return lam * self._series("log_phi")(t, x)[..., 0]

    def simulate(self, particles: int | ArrayLike = 1000, seed: int = 0) -> Trajectories:
        """Fly that many particles from the start density, or fly from the given points."""
        if self._problem is None:
            raise InputError("simulate needs the dynamics: use load_solution(folder, problem)")
        mesh, rng = self._fields.mesh, np.random.default_rng(seed)
        if np.ndim(particles) == 0:
            count = checks.count("particles", particles, 1, 10**7)
            x = draw(self._problem.initial, mesh, self._fields["initial"], count, rng)
        else:
            x = np.atleast_2d(np.array(particles, float))
            if x.shape[1:] != (mesh.dim,) or not mesh.contains(x).all():
                raise InputError(f"particles: expected points of shape (N, {mesh.dim}) inside the domain")
        steps = self.summary["flown"]["steps"] if self.summary["flown"] else 8 * len(self.times)
        times, states, controls = flight_times(self.times, steps), [], []
        for moment in fly(self._problem, mesh, self.policy, x, times, lambda p: rng.standard_normal((len(x), p))):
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
