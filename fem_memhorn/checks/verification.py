"""The check that ends every solve: do flown particles do what the solver says?"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_memhorn.arrays import Flags, Floats, Ints
from fem_memhorn.model.problem import Problem
from fem_memhorn.model.settings import Settings
from fem_memhorn.parallel import on_root, together
from fem_memhorn.particles import Law, Walls, flight_times, fly
from fem_memhorn.policy import Policy
from fem_memhorn.recursion.claim import Claim
from fem_memhorn.recursion.discretisation import Answer

BLOCKS = 32  # each with its own random stream, so that the number of ranks does not matter
SPLITS = 5  # the terminal densities are compared on 2⁵ bins of equal mass
LEAST_STEPS = 160
REFERENCE_POINTS = 100_000
SHOWN_PATHS, SHOWN_ENDS = 24, 2000
STANDARD_ERRORS = 2.5


@dataclass
class Share:
    """One rank's particles after their flight."""

    ends: Floats
    costs: Floats
    touched: Flags  # the outer walls
    paths: Floats


class Inspection:
    """Flies particles under an exported policy. `samples` are those of the last flight, on rank 0."""

    def __init__(self, comm: MPI.Comm, problem: Problem, settings: Settings, signalled: Callable[[], bool]) -> None:
        self._comm, self._problem, self._settings = comm, problem, settings
        self._signalled = signalled
        self.samples: dict[str, Floats] = {}

    def fly(self, answer: Answer, file: Path, cost: float, allowance: float) -> dict[str, Any] | None:
        """`flown` for the summary, or None if asked to stop. Collective.

        The particles' own time steps have an error too, so a clear gap gets a second flight with shorter ones.
        """
        with together(self._comm):
            policy = Policy(file)
        times = flight_times(answer.times, max(LEAST_STEPS, 2 * len(answer.times) - 2))
        if (first := self._fly_once(answer, policy, times)) is None:
            return None
        gap = abs(first["cost"] - cost)
        first = _judged(first, cost, allowance)
        if first["agrees"] and gap - STANDARD_ERRORS * first["cost_sampling_error"] <= allowance / 2:
            return first
        if (second := self._fly_once(answer, policy, flight_times(times, 4 * len(times) - 4))) is None:
            return None
        # That error is first order at best, so a third of the gap that the shorter steps closed is still theirs.
        second["cost_step_error"] = max(gap - abs(second["cost"] - cost), 0) / 3
        return _judged(second, cost, allowance + second["cost_step_error"])

    def _fly_once(self, answer: Answer, policy: Law, times: Floats) -> dict[str, Any] | None:
        comm, settings = self._comm, self._settings
        rng = np.random.default_rng([settings.seed, BLOCKS])
        claim: Any = answer.claim() if comm.rank == 0 else None
        starts = on_root(comm, lambda: claim.start.draw(settings.particles, rng))
        mine = np.array_split(np.arange(BLOCKS), comm.size)[comm.rank]
        with together(comm):
            share = self._fly_blocks(answer.walls, policy, times, np.array_split(starts, BLOCKS), mine)
        if comm.allreduce(self._signalled(), MPI.LOR):
            return None
        shares = [part for part in comm.gather(share) or [] if part is not None]

        def compare() -> dict[str, Any]:
            ends = np.concatenate([part.ends for part in shares])
            costs = np.concatenate([part.costs for part in shares])
            self.samples = {"flown_ends": ends[:SHOWN_ENDS], "flown_paths": shares[0].paths}
            return {
                "particles": len(ends),
                "steps": len(times) - 1,
                "touched_outer_walls": float(np.concatenate([part.touched for part in shares]).mean()),
                "cost": float(costs.mean()),
                "cost_sampling_error": float(costs.std() / np.sqrt(len(costs))),
                "cost_step_error": None,
            } | _compare_ends(claim, ends[:, claim.seen], rng)

        return on_root(comm, compare)

    def _fly_blocks(self, walls: Walls, policy: Law, times: Floats, blocks: list[Floats], mine: Ints) -> Share | None:
        if not len(mine):
            return None
        streams = [(np.random.default_rng([self._settings.seed, block]), len(blocks[block])) for block in mine]

        def normals(p: int) -> Floats:
            return np.vstack([rng.standard_normal((size, p)) for rng, size in streams])

        x = np.vstack([blocks[block] for block in mine])
        touched, paths = np.zeros(len(x), bool), []
        for moment in fly(self._problem, walls, policy, x, times, normals):
            if self._signalled():
                return None
            bounced = np.flatnonzero(moment.x != moment.unreflected) // x.shape[1]
            touched[bounced] |= walls.is_beyond_outer_walls(moment.unreflected[bounced])
            paths.append(moment.x[:SHOWN_PATHS].copy())
        return Share(moment.x, moment.cost, touched, np.array(paths))


def _judged(report: dict[str, Any], cost: float, allowance: float) -> dict[str, Any]:
    allowed = float(allowance + STANDARD_ERRORS * report["cost_sampling_error"])
    agrees = abs(report["cost"] - cost) <= allowed and report["distance_from_solver"] <= report["distance_allowed"]
    return {"agrees": bool(agrees)} | report | {"cost_allowed_difference": allowed}


def _compare_ends(claim: Claim, ends: Floats, rng: np.random.Generator) -> dict[str, float]:
    layer, target = claim.end.layer, claim.end.values
    mix = (np.maximum(claim.reached, 0) + target) / 2
    points = layer.draw(lambda x: layer.interpolate(mix, x), mix, REFERENCE_POINTS, rng)
    bins = _equal_mass_bins(points)
    wanted = bins(claim.end.draw(REFERENCE_POINTS, rng), None)
    # Only the solver's miss is interpolated, so the width that interpolation adds cancels.
    miss, weight = layer.interpolate(np.c_[claim.reached - target, mix], points).T
    claimed = np.maximum(wanted + bins(points, miss / np.maximum(weight, 1e-300)), 0)
    claimed /= claimed.sum()
    flown = bins(ends, None)
    effective = round(1 / (1 / len(ends) + 0.5 / REFERENCE_POINTS))
    chance = _variation(rng.multinomial(effective, claimed, 500) / effective, claimed)
    claimed_error = _variation(claimed, wanted)
    allowed = np.hypot(chance.mean(), 0.012 + 0.02 * claimed_error) + 3 * chance.std()
    return {
        "terminal_error": float(_variation(flown, wanted)),
        "terminal_error_sampling_error": float(chance.mean()),
        "solver_terminal_error_binned": float(claimed_error),
        "distance_from_solver": float(_variation(flown, claimed)),
        "distance_allowed": float(allowed),
    }


def _variation(a: Floats, b: Floats) -> Any:
    return abs(a - b).sum(-1) / 2


def _equal_mass_bins(points: Floats) -> Callable[[Floats, Floats | None], Floats]:
    """A histogram whose bins come from halving the points at their median, along each axis in turn."""
    cuts: list[Floats] = []

    def labels(x: Floats) -> Ints:
        label = np.zeros(len(x), np.int64)
        for depth, cut in enumerate(cuts):
            label = 2 * label + (x[:, depth % x.shape[1]] > cut[label])
        return label

    for depth in range(SPLITS):
        label, column = labels(points), points[:, depth % points.shape[1]]
        cuts.append(np.array([np.median(column[label == part]) for part in range(2**depth)]))
    return lambda x, weights: np.bincount(labels(x), weights, 2**SPLITS) / len(x)
