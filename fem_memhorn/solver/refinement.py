"""From grid to finer grid, until the cost has settled and the particles agree."""

import dataclasses
import math
from typing import Any

import numpy as np

from fem_memhorn.errors import MemhornError
from fem_memhorn.geometry.grid import Grid, Series
from fem_memhorn.geometry.transfer import transfer
from fem_memhorn.parallel import on_root, together
from fem_memhorn.policy import FILE_NAME, Policy, write_policy
from fem_memhorn.solver.continuation import Continuation, Outcome, cost_scale, cost_tolerance
from fem_memhorn.solver.level import Trajectory
from fem_memhorn.solver.objective import Figures
from fem_memhorn.solver.report import finite
from fem_memhorn.solver.run import Run
from fem_memhorn.solver.state import Iterate, Secants
from fem_memhorn.solver.verification import Claim, Flight, verify

MORE_STEPS, MOST_REMEDIES = 1.6, 5
COST_ALLOWANCE = (0.012, 0.02)  # beyond sampling error: for the particles' steps and the policy's interpolation
STATUS = {"done": "converged", "unreachable": "target_not_reached", "stuck": "stalled", "negative": "stalled"}


@dataclasses.dataclass
class Result:
    status: str
    figures: Figures
    path: Trajectory
    flight: Flight | None


def refine(run: Run) -> Result:
    """Collective. It ends with the policy staged in the result folder."""
    state = run.state
    while True:
        outcome = Continuation(run.problem, run.settings, state, run.level, run).run()
        if _try_remedy(run, outcome):
            continue
        best = _best(run)
        figures, path = run.level.objective(state.penalty).judge(best), run.level.trajectory(best.terminal)
        _note_level(run, outcome, figures)
        if outcome in ("max_epochs", "interrupted"):
            return Result(outcome, figures, path, _fly(run, best, figures, path, outcome != "interrupted"))
        flight = _fly(run, best, figures, path) if _has_settled(run) else None
        doubted = flight is not None and not flight.report["agrees"]
        if doubted and outcome == "unreachable" and not state.retreats and _retreat(run, figures):
            continue  # the highest penalty is the hardest to resolve, and gains little
        if (flight is None or doubted) and _go_finer(run, outcome, best, path):
            continue
        if outcome == "slow":
            state.restart(best.terminal)
            continue  # there is no finer grid to leave the rest to
        flight = flight or _fly(run, best, figures, path)
        assert flight is not None
        status = STATUS[outcome]
        if not flight.report["agrees"] and status != "stalled":
            status = "particles_disagree"
        if status in ("converged", "target_not_reached") or not _retreat(run, figures):
            if status == "converged" and run.problem.penalty is None and figures.error > run.settings.tolerance:
                status = "target_not_reached"  # the Hilbert test passed, but too early
            return Result(status, figures, path, flight)


def _best(run: Run) -> Iterate:
    """The result so far, for the true problem. There may be none if the run was stopped between stages."""
    state, level = run.state, run.level
    if state.best is not None and state.mismatch == 1:
        return state.best
    level.mismatch = 1.0
    try:
        return Iterate(state.trial, level.backward(state.trial, 0.01), level.forward())
    except MemhornError as error:
        raise type(error)(f"{error}; give more solver.steps, or check solver.petsc_options") from None


def _try_remedy(run: Run, outcome: Outcome) -> bool:
    """Answer trouble on this mesh: with shorter steps, or with the paper's continuation in the mismatch."""
    state, settings = run.state, run.settings
    failed = outcome == "stuck" and state.best is None
    if (outcome == "negative" or (failed and settings.steps is None)) and state.step_remedies < MOST_REMEDIES:
        run.progress.say("the time steps are too long: taking more")
        times, state.step_remedies = state.grid.times, state.step_remedies + 1
        places = np.linspace(0, len(times) - 1, math.ceil(MORE_STEPS * (len(times) - 1)) + 1)
        state.grid = dataclasses.replace(state.grid, times=np.interp(places, np.arange(len(times)), times))
        state.restart(state.best.terminal if state.best else state.trial)
        state.secants = Secants()
        run.enter_level()
        return True
    far_off = failed or (outcome == "stuck" and state.watch.residual > 0.3)
    if far_off and not (state.tried_mismatch or run.survey.matched or settings.plain):
        run.progress.say("no headway: starting again from matched channels")
        state.mismatch, state.tried_mismatch, state.secants = 0.0, True, Secants()
        state.restart(np.zeros_like(state.trial))
        return True
    return False


def _note_level(run: Run, outcome: Outcome, figures: Figures) -> None:
    """Record this grid's result, with Richardson's estimate of its error from the last grid's."""
    state, grid = run.state, run.state.grid
    exact = figures.cost + (figures.shortfall if run.problem.penalty is None else figures.unsettled)
    entry: dict[str, Any] = {
        "unknowns": len(grid.mesh.points),
        "steps": len(grid.times) - 1,
        "ranks": run.level.ranks,
        "fineness": grid.fineness,
        "outcome": "pilot" if grid.pilot else "draft" if grid.draft else outcome,
        "penalty": finite(state.penalty),
        "cost": figures.cost,
        "cost_at_limit": exact,
        "terminal_error": figures.error,
        "cost_error_estimate": None,
    }
    if state.levels and entry["outcome"] == "done" and state.levels[-1]["outcome"] in ("done", "slow"):
        last = state.levels[-1]
        ratio = (entry["unknowns"] / last["unknowns"]) ** (1 / grid.mesh.dim)
        if entry["unknowns"] == last["unknowns"]:
            ratio = entry["steps"] / last["steps"]
        change = abs(exact - last["cost_at_limit"]) / cost_scale(exact, run.lam)
        entry["cost_error_estimate"] = change / max(ratio**2 - 1, 0.5)
    state.levels.append(entry)


def _has_settled(run: Run) -> bool:
    """Whether the grid is fine enough for the particles to have the last word."""
    state = run.state
    if state.levels[-1]["outcome"] not in ("done", "unreachable"):
        return False
    if run.settings.plain or state.retreats or on_root(run.comm, lambda: run.planner.is_chosen(state.grid)):
        return True
    if run.settings.mesh_size is not None or len(state.levels) < 2:
        return False
    last, this = state.levels[-2:]
    if last["outcome"] == this["outcome"] == "unreachable":
        # Numerical diffusion can put a target out of reach, so the miss must not shrink with the cells.
        return bool(this["terminal_error"] > 0.9 * last["terminal_error"])
    estimate = this["cost_error_estimate"]
    return estimate is not None and estimate <= cost_tolerance(run.settings, state.grid)


def _fly(run: Run, best: Iterate, figures: Figures, path: Trajectory, fly: bool = True) -> Flight | None:
    """Export the policy, and fly particles under the exported file."""
    grid, level = path.grid, run.level

    def export() -> Any:
        file, controls = run.folder.staging / FILE_NAME, map(path.control, range(len(grid.times)))
        write_policy(file, run.problem.states, grid.mesh, grid.times, controls)
        return file

    file = on_root(run.comm, export)
    if not fly:
        return None
    with together(run.comm):
        policy = Policy(file)
    allowance = np.clip(cost_tolerance(run.settings, grid), *COST_ALLOWANCE) * cost_scale(figures.cost, run.lam)
    densities = (masses / level.volumes for masses in (level.initial, best.reached, level.target))
    flight = verify(run.comm, run.problem, run.settings, grid, policy, Claim(figures.cost, allowance, *densities))
    run.state.levels[-1]["flown"] = flown = flight.report
    run.progress.say(
        f"flown: cost {flown['cost']:.5g} +/- {flown['cost_sampling_error']:.2g}, error {flown['terminal_error']:.3f} "
        f"(chance gives {flown['terminal_error_sampling_error']:.3f}): {'agrees' if flown['agrees'] else 'disagrees'}"
    )
    return flight


def _go_finer(run: Run, outcome: Outcome, best: Iterate, path: Trajectory) -> bool:
    """Move the state to the next grid, if the settings allow one."""
    state = run.state
    hopeless = all(level["outcome"] in ("stuck", "negative") for level in state.levels[-3:])
    if hopeless or state.retreats > 1 or (run.settings.plain and outcome != "done"):
        return False
    penalty, terminal = state.penalty, best.terminal
    if outcome in ("unreachable", "stuck") and not state.retreats and len(state.stages) > 1:
        earlier = state.stages[-2]  # two penalties on the new grid show whether the error still stalls
        if earlier.terminal is not None:
            penalty, terminal = earlier.penalty, earlier.terminal

    def plan() -> tuple[Grid, list[Any]] | None:
        old = path.grid
        density, control = (Series(old.mesh, old.times, read) for read in (path.densities.__getitem__, path.control))
        grid = run.planner.finer(run.planner.needs(old.times, density, control, old.axes), old)
        if grid is None:
            return None
        carry = transfer(old.mesh, path.gradient, grid.mesh)
        secants = Secants() if old.pilot or outcome not in ("done", "slow") else state.secants
        return grid, [carry(terminal), list(map(carry, secants.moves)), list(map(carry, secants.responses))]

    if (planned := on_root(run.comm, plan)) is None:
        return False
    state.grid, (trial, moves, responses) = planned
    state.penalty, state.secants = penalty, Secants(moves, responses, state.secants.radius if moves else 1.0)
    state.stages = [dataclasses.replace(stage, terminal=None) for stage in state.stages]
    state.restart(trial)
    run.enter_level()
    return True


def _retreat(run: Run, figures: Figures) -> bool:
    """Fall back on a lower penalty, whose policy may be confirmed: the lowest that does nearly as well."""
    state, tolerance = run.state, run.settings.tolerance
    lower = [stage for stage in state.stages if stage.penalty < state.penalty]
    if not lower or figures.error <= tolerance or state.retreats > 3:
        return False
    stage = next((stage for stage in lower if stage.terminal_error < 1.05 * figures.error), lower[-1])
    assert state.best is not None
    scaled = state.best.terminal * (stage.penalty / state.penalty)
    state.restart(scaled if stage.terminal is None else stage.terminal)
    state.penalty, state.secants, state.retreats = stage.penalty, Secants(), state.retreats + 1
    return True
