"""What every flight of one check has in common."""

from collections.abc import Iterator
from dataclasses import dataclass

from fem_memhorn.flight.particles import Law, Moment, Normals, Walls, fly
from fem_memhorn.model import Problem
from fem_memhorn.runtime.arrays import Floats
from fem_memhorn.runtime.deadline import check_deadline

FEW_PARTICLES = 500  # enough to compare two flights through the same noise


@dataclass
class ClosedLoop:
    problem: Problem
    walls: Walls
    policy: Law

    def fly(self, x: Floats, times: Floats, normals: Normals) -> Iterator[Moment]:
        """Raises `Stopped` between two steps if the solve must end."""
        for moment in fly(self.problem, self.walls, self.policy, x, times, normals):
            check_deadline()
            yield moment
