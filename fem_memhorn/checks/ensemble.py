"""The flight of all the particles, shared among the ranks."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from fem_memhorn.flight.particles import Law, Walls, fly
from fem_memhorn.geometry import dual_lengths
from fem_memhorn.model import Problem
from fem_memhorn.runtime.arrays import Flags, Floats
from fem_memhorn.runtime.parallel import together

BLOCKS = 32  # each with its own random stream, so that the number of ranks does not matter
AT_LIMIT = 1e-9  # of a limit's size; interpolating between equal values rounds


@dataclass
class ClosedLoop:
    """What every flight of one check has in common."""

    problem: Problem
    walls: Walls
    policy: Law
    signalled: Callable[[], bool]


@dataclass
class Ensemble:
    """One row for each particle, after the flight."""

    places: Floats  # at each condition
    parts: Floats  # of the cost
    touched: Flags  # the outer walls
    at_limits: Floats  # for each input, the shares of the time at its low and its high limit


def fly_ensemble(comm: MPI.Comm, loop: ClosedLoop, starts: Floats, times: Floats, seed: list[int]) -> Ensemble | None:
    """The whole ensemble on rank 0, unless a rank was asked to stop. Collective."""
    blocks, mine = np.array_split(starts, BLOCKS), np.array_split(np.arange(BLOCKS), comm.size)[comm.rank]
    if loop.problem.crowd is not None:  # its agents feel each other, so they fly together
        mine = np.arange(BLOCKS * (comm.rank == 0))
    streams = [(np.random.default_rng([*seed, int(block)]), len(blocks[block])) for block in mine]

    def normals(p: int) -> Floats:
        return np.vstack([rng.standard_normal((size, p)) for rng, size in streams])

    with together(comm):
        share = _fly_share(loop, np.vstack([blocks[block] for block in mine]), times, normals) if len(mine) else None
    if comm.allreduce(loop.signalled(), MPI.LOR):
        return None
    shares = [vars(part).values() for part in comm.gather(share) or [] if part is not None]
    return Ensemble(*map(np.concatenate, zip(*shares, strict=True))) if shares else None


def _fly_share(loop: ClosedLoop, x: Floats, times: Floats, normals: Callable[[int], Floats]) -> Ensemble | None:
    limits = np.zeros((0, 2)) if loop.problem.input_limits is None else loop.problem.input_limits
    low, high = (limits + AT_LIMIT * abs(np.nan_to_num(limits, posinf=0, neginf=0)) * [1, -1]).T
    touched, at_limits = np.zeros(len(x), bool), np.zeros((len(x), len(limits), 2))
    moments = fly(loop.problem, loop.walls, loop.policy, x, times, normals)
    for moment, share in zip(moments, dual_lengths(times) / np.ptp(times), strict=True):
        if loop.signalled():
            return None
        bounced = np.flatnonzero(moment.x != moment.unreflected) // x.shape[1]
        touched[bounced] |= loop.walls.is_beyond_outer_walls(moment.unreflected[bounced])
        if len(limits):
            at_limits += share * np.stack([moment.u <= low, moment.u >= high], axis=2)
    return Ensemble(np.stack(moment.places, 1), moment.parts.T, touched, at_limits)
