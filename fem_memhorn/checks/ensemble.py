"""The flight of all the particles, shared among the ranks."""

import itertools
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from fem_memhorn.checks.batches import BATCH
from fem_memhorn.checks.loop import ClosedLoop
from fem_memhorn.flight.limits import at_limits
from fem_memhorn.geometry import dual_lengths
from fem_memhorn.runtime.arrays import Flags, Floats
from fem_memhorn.runtime.parallel import together

BLOCKS = 32  # each with its own random stream, so that the number of ranks does not matter


@dataclass
class Ensemble:
    """One row for each particle, after the flight."""

    places: Floats  # at each condition
    parts: Floats  # of the cost
    touched: Flags  # the outer walls
    at_limits: Floats  # for each input, the shares of the time at its low and its high limit

    @classmethod
    def joined(cls, shares: list["Ensemble"]) -> "Ensemble":
        return cls(
            np.concatenate([share.places for share in shares]),
            np.concatenate([share.parts for share in shares]),
            np.concatenate([share.touched for share in shares]),
            np.concatenate([share.at_limits for share in shares]),
        )


def fly_ensemble(comm: MPI.Comm, loop: ClosedLoop, starts: Floats, times: Floats, seed: list[int]) -> Ensemble | None:
    """The whole ensemble on rank 0, and None on the others. Collective."""
    blocks = np.array_split(starts, BLOCKS)
    if loop.problem.crowd is None:
        mine = np.array_split(np.arange(BLOCKS), comm.size)[comm.rank].tolist()
        at_once = max(BATCH // len(blocks[-1]), 1)
    else:  # its agents feel each other, so they fly together
        mine = list(range(BLOCKS)) if comm.rank == 0 else []
        at_once = BLOCKS

    flown = []
    with together(comm):
        for numbers in itertools.batched(mine, at_once):
            flown.append(_fly_blocks(loop, {number: blocks[number] for number in numbers}, times, seed))
    of_each_rank = comm.gather(flown)
    if of_each_rank is None:
        return None
    return Ensemble.joined(list(itertools.chain.from_iterable(of_each_rank)))


def _fly_blocks(loop: ClosedLoop, blocks: dict[int, Floats], times: Floats, seed: list[int]) -> Ensemble:
    """`blocks` are the starts, by each block's number."""
    x = np.vstack(list(blocks.values()))
    streams = [(np.random.default_rng([*seed, number]), len(block)) for number, block in blocks.items()]

    def normals(p: int) -> Floats:
        return np.vstack([rng.standard_normal((size, p)) for rng, size in streams])

    limits = loop.problem.input_limits
    time_at_limits = np.zeros((len(x), 0 if limits is None else len(limits), 2))
    touched = np.zeros(len(x), bool)
    time_shares = dual_lengths(times) / np.ptp(times)
    for moment, share in zip(loop.fly(x, times, normals), time_shares, strict=True):
        bounced = np.flatnonzero(moment.x != moment.unreflected) // x.shape[1]  # quicker than any(axis=1)
        touched[bounced] |= loop.walls.is_beyond_outer_walls(moment.unreflected[bounced])
        if limits is not None:
            time_at_limits += share * at_limits(moment.u, limits)
    return Ensemble(moment.places, moment.parts.T, touched, time_at_limits)
