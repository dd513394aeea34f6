"""The check that ends every solve: do flown particles do what the solver says?"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.spatial import ConvexHull

from fem_memhorn.arrays import Floats, Ints
from fem_memhorn.geometry.grid import Grid
from fem_memhorn.geometry.masses import draw
from fem_memhorn.geometry.mesh import Mesh
from fem_memhorn.model.problem import Problem
from fem_memhorn.model.settings import Settings
from fem_memhorn.parallel import on_root, together
from fem_memhorn.particles import Law, flight_times, fly

BLOCKS = 32  # each with its own random stream, so that the number of ranks does not matter
SPLITS = 5  # the terminal densities are compared on 2⁵ bins of equal mass
LEAST_STEPS = 160
REFERENCE_POINTS = 100_000
SHOWN_PATHS, SHOWN_ENDS = 24, 2000


@dataclass
class Claim:
    """What the solver says, with its densities at the nodes."""

    cost: float
    cost_allowance: float
    initial: Floats
    reached: Floats
    target: Floats


@dataclass
class Flight:
    report: dict[str, Any]  # `flown` in summary.json
    ends: Floats
    paths: Floats


def verify(comm: MPI.Comm, problem: Problem, settings: Settings, grid: Grid, policy: Law, claim: Claim) -> Flight:
    """Fly the particles, shared among the ranks, and compare. Collective.

    The particles' own time steps have an error too, so a clear gap gets a second flight with shorter ones.
    """
    times = flight_times(grid.times, max(LEAST_STEPS, 2 * len(grid.times) - 2))
    first = _verify_once(comm, problem, settings, grid.mesh, times, policy, claim)
    gap = abs(first.report["cost"] - claim.cost)
    if first.report["agrees"] and gap - 2.5 * first.report["cost_sampling_error"] <= claim.cost_allowance / 2:
        return first
    second = _verify_once(comm, problem, settings, grid.mesh, flight_times(times, 4 * len(times) - 4), policy, claim)
    # That error is first order at best, so a third of the gap that the shorter steps closed is still theirs.
    report = second.report
    report["cost_step_error"] = max(gap - abs(report["cost"] - claim.cost), 0) / 3
    report["cost_allowed_difference"] += report["cost_step_error"]
    report["agrees"] = _agrees(report, claim)
    return second


def _agrees(report: dict[str, Any], claim: Claim) -> bool:
    costs_agree = abs(report["cost"] - claim.cost) <= report["cost_allowed_difference"]
    return bool(costs_agree and report["distance_from_solver"] <= report["distance_allowed"])


def _verify_once(
    comm: MPI.Comm, problem: Problem, settings: Settings, mesh: Mesh, times: Floats, policy: Law, claim: Claim
) -> Flight:
    rng = np.random.default_rng([settings.seed, BLOCKS])
    starts = on_root(comm, lambda: draw(problem.initial, mesh, claim.initial, settings.particles, rng))
    mine = np.array_split(np.arange(BLOCKS), comm.size)[comm.rank]
    with together(comm):
        share = _fly_blocks(problem, mesh, times, policy, np.array_split(starts, BLOCKS), mine, settings.seed)
    shares = [part for part in comm.gather(share) or [] if part is not None]

    def compare() -> Flight:
        ends, costs, touched = (np.concatenate([part[i] for part in shares]) for i in range(3))
        report = {"particles": len(ends), "steps": len(times) - 1, "touched_outer_walls": float(touched.mean())}
        report |= _compare(problem, mesh, claim, ends, costs, rng)
        return Flight({"agrees": _agrees(report, claim)} | report, ends[:SHOWN_ENDS], shares[0][3])

    return on_root(comm, compare)


def _fly_blocks(
    problem: Problem, mesh: Mesh, times: Floats, policy: Law, blocks: list[Floats], mine: Ints, seed: int
) -> tuple[Any, ...] | None:
    if not len(mine):
        return None
    streams = [(np.random.default_rng([seed, block]), len(blocks[block])) for block in mine]

    def normals(p: int) -> Floats:
        return np.vstack([rng.standard_normal((size, p)) for rng, size in streams])

    x = np.vstack([blocks[block] for block in mine])
    beyond, touched, paths = _beyond_hull(mesh), np.zeros(len(x), bool), []
    for moment in fly(problem, mesh, policy, x, times, normals):
        bounced = np.flatnonzero(moment.x != moment.unreflected) // mesh.dim
        touched[bounced] |= beyond(moment.unreflected[bounced])
        paths.append(moment.x[:SHOWN_PATHS].copy())
    return moment.x, moment.cost, touched, np.array(paths)


def _beyond_hull(mesh: Mesh) -> Callable[[Floats], Any]:
    """The outer walls are those on the convex hull; the others are obstacles."""
    hull = ConvexHull((mesh.points[np.unique(mesh.walls)] - mesh.bounds[0]) / mesh.extent)
    planes = np.unique(hull.equations.round(12), axis=0)
    return lambda x: ((x - mesh.bounds[0]) / mesh.extent @ planes[:, :-1].T + planes[:, -1] > 0).any(1)


def _compare(
    problem: Problem, mesh: Mesh, claim: Claim, ends: Floats, costs: Floats, rng: np.random.Generator
) -> dict[str, Any]:
    mix = (np.maximum(claim.reached, 0) + claim.target) / 2
    points = draw(lambda x: mesh.interpolate(mix, mesh.locate(x)), mesh, mix, REFERENCE_POINTS, rng)
    bins = _equal_mass_bins(points)
    wanted = bins(draw(problem.target, mesh, claim.target, REFERENCE_POINTS, rng), None)
    # Only the solver's miss is interpolated, so the width that interpolation adds cancels.
    miss, weight = mesh.interpolate(np.c_[claim.reached - claim.target, mix], mesh.locate(points)).T
    claimed = np.maximum(wanted + bins(points, miss / np.maximum(weight, 1e-300)), 0)
    flown = bins(ends, None)
    claimed /= claimed.sum()
    effective = round(1 / (1 / len(ends) + 0.5 / REFERENCE_POINTS))
    chance = _variation(rng.multinomial(effective, claimed, 500) / effective, claimed)
    claimed_error, distance = _variation(claimed, wanted), _variation(flown, claimed)
    allowed_distance = np.hypot(chance.mean(), 0.012 + 0.02 * claimed_error) + 3 * chance.std()
    cost_error = costs.std() / np.sqrt(len(costs))
    allowed_cost = claim.cost_allowance + 2.5 * cost_error
    return {
        "cost": float(costs.mean()),
        "cost_sampling_error": float(cost_error),
        "cost_step_error": None,
        "cost_allowed_difference": float(allowed_cost),
        "terminal_error": float(_variation(flown, wanted)),
        "terminal_error_sampling_error": float(chance.mean()),
        "solver_terminal_error_binned": float(claimed_error),
        "distance_from_solver": float(distance),
        "distance_allowed": float(allowed_distance),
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
