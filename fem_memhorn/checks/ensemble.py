"""The flight of all the particles, shared among the ranks."""

import itertools
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from fem_memhorn.checks.batches import BATCH
from fem_memhorn.flight.particles import Law, Walls, fly
from fem_memhorn.geometry import dual_lengths
from fem_memhorn.model import Problem
from fem_memhorn.runtime.arrays import Flags, Floats
from fem_memhorn.runtime.deadline import check_deadline
from fem_memhorn.runtime.parallel import together

BLOCKS = 32  # each with its own random stream, so that the number of ranks does not matter
AT_LIMIT = 1e-9  # of a limit's size; interpolating between equal values rounds


@dataclass
class ClosedLoop:
    """What every flight of one check has in common."""

    problem: Problem
    walls: Walls
    policy: Law


@dataclass
class Ensemble:
    """One row for each particle, after the flight."""

    places: Floats  # at each condition
    parts: Floats  # of the cost
    touched: Flags  # the outer walls
    at_limits: Floats  # for each input, the shares of the time at its low and its high limit


def fly_ensemble(comm: MPI.Comm, loop: ClosedLoop, starts: Floats, times: Floats, seed: list[int]) -> Ensemble | None:
    """The whole ensemble on rank 0, and None on the others. Collective."""
    blocks = np.array_split(starts, BLOCKS)
    if loop.problem.crowd is None:
        mine = np.array_split(np.arange(BLOCKS), comm.size)[comm.rank].tolist()
        at_once = max(BATCH // len(blocks[-1]), 1)
    else:  # its agents feel each other, so they fly together
        mine = list(range(BLOCKS)) if comm.rank == 0 else []
        at_once = BLOCKS
    with together(comm):
        groups = [{block: blocks[block] for block in group} for group in itertools.batched(mine, at_once)]
        flown = [_fly_blocks(loop, group, times, seed) for group in groups]
    shares = [vars(part).values() for own in comm.gather(flown) or [] for part in own]
    return Ensemble(*map(np.concatenate, zip(*shares, strict=True))) if shares else None


def _fly_blocks(loop: ClosedLoop, blocks: dict[int, Floats], times: Floats, seed: list[int]) -> Ensemble:
    """`blocks` are the starts, by each block's number."""
    x = np.vstack(list(blocks.values()))
    streams = [(np.random.default_rng([*seed, number]), len(block)) for number, block in blocks.items()]

    def normals(p: int) -> Floats:
        return np.vstack([rng.standard_normal((size, p)) for rng, size in streams])

    limits = np.zeros((0, 2)) if loop.problem.input_limits is None else loop.problem.input_limits
    low, high = (limits + AT_LIMIT * abs(np.nan_to_num(limits, posinf=0, neginf=0)) * [1, -1]).T
    touched, at_limits = np.zeros(len(x), bool), np.zeros((len(x), len(limits), 2))
    moments = fly(loop.problem, loop.walls, loop.policy, x, times, normals)
    for moment, share in zip(moments, dual_lengths(times) / np.ptp(times), strict=True):
        check_deadline()
        bounced = np.flatnonzero(moment.x != moment.unreflected) // x.shape[1]
        touched[bounced] |= loop.walls.is_beyond_outer_walls(moment.unreflected[bounced])
        if len(limits):
            at_limits += share * np.stack([moment.u <= low, moment.u >= high], axis=2)
    return Ensemble(np.stack(moment.places, 1), moment.parts.T, touched, at_limits)
