"""On one grid: raising the mismatch and the penalty step by step until the target is met."""

import math
from typing import Any, Literal

import numpy as np

from fem_memhorn.geometry.grid import Grid
from fem_memhorn.model.problem import Problem
from fem_memhorn.model.settings import Settings
from fem_memhorn.solver.acceleration import Anderson, Plain
from fem_memhorn.solver.level import Level
from fem_memhorn.solver.objective import Figures
from fem_memhorn.solver.recursion import Ending, Observer, sinkhorn_with_memory
from fem_memhorn.solver.state import Secants, Stage, State, Watch
from fem_memhorn.solver.survey import Survey

MISMATCHES = (0.0, 0.5, 0.8, 0.95, 1.0)
ROUGH_RESIDUAL = 0.35  # for results that are only a start
DRAFT_TOLERANCE = 0.04
UNMOVED = 0.95  # a terminal error that says next to no mass has arrived
MOST_STAGES = 14
POLISHING_EPOCHS, NEAR_EPOCHS, FLAT_EPOCHS = 40, 25, 12

type Outcome = Ending | Literal["unreachable", "negative", "slow"]


def first_penalty(problem: Problem, settings: Settings, survey: Survey) -> float:
    if problem.penalty is not None:
        return problem.penalty
    if settings.plain:
        return math.inf
    # With an actuator for every direction each target is reachable, and there is no need to creep up on it.
    factor = 20 / settings.tolerance if survey.fully_actuated else 5
    return factor * (survey.safe_lambda + survey.travel_cost)


def cost_tolerance(settings: Settings, grid: Grid) -> float:
    """By default 0.5%, easing to 2% as automatic grids grow costly; 3% for three states, where they all are."""
    work = len(grid.mesh.points) * len(grid.times) if settings.mesh_size is None else 0
    return settings.cost_tolerance or (min(max(0.005 * work / 4e5, 0.005), 0.02) if grid.mesh.dim == 2 else 0.03)


def cost_scale(cost: float, lam: float) -> float:
    """What errors in the cost are relative to. A cost far below λ is as good as zero."""
    return max(abs(cost), 0.05 * lam)


class Continuation:
    def __init__(self, problem: Problem, settings: Settings, state: State, level: Level, observer: Observer) -> None:
        self._settings, self._state = settings, state
        self._level, self._observer = level, observer
        self._hard = problem.penalty is None
        self._tolerance = max(settings.tolerance, DRAFT_TOLERANCE * state.grid.draft)

    def run(self) -> Outcome:
        state, settings = self._state, self._settings
        while True:
            self._level.mismatch, objective = state.mismatch, self._level.objective(state.penalty)
            stepper = Plain() if settings.acceleration == "none" else Anderson(state.secants, objective.lam)
            ending = sinkhorn_with_memory(state, self._level, objective, stepper, self._done, self._observer)
            if state.best is None or ending in ("max_epochs", "interrupted"):
                return ending
            if state.mismatch < 1:
                state.mismatch, state.secants = next(m for m in MISMATCHES if m > state.mismatch), Secants()
                state.restart(state.best.terminal)
                continue
            figures = objective.judge(state.best)
            if state.grid.pilot:
                return ending
            if self._too_negative(figures) or (ending == "stuck" and self._met_negative_mass()):
                return "negative"
            self._keep(figures)
            if not self._hard or settings.plain:
                return "done" if not settings.plain and figures.imbalance <= self._tolerance else ending
            if figures.error <= self._tolerance and (ending == "stuck" or self._is_met(figures)):
                return "done"
            if self._is_slow():
                return "slow"
            if self._steps_back():
                continue
            if state.retreats or self._has_stalled():
                return "done" if figures.error <= self._tolerance else "unreachable"
            if ending == "stuck":
                return ending
            state.penalty *= self._penalty_factor(figures)
            objective, state.watch = (
                self._level.objective(state.penalty),
                Watch(state.watch.polishing, state.watch.near),
            )
            state.trial = state.best.terminal + stepper.step(objective, objective.judge(state.best), 0)

    def _done(self, figures: Figures, record: dict[str, Any]) -> bool:
        state, settings = self._state, self._settings
        if state.grid.pilot or state.mismatch < 1:
            return figures.residual <= ROUGH_RESIDUAL
        harmful = figures.negative > max(0.2 * self._tolerance, 0.02 * figures.error)
        state.watch.negative = state.watch.negative + 1 if harmful else 0
        state.watch.polishing += figures.error <= self._tolerance if self._hard else self._is_balanced(figures)
        state.watch.near += self._hard and figures.error <= DRAFT_TOLERANCE
        if self._too_negative(figures) or self._is_slow():
            return True
        if settings.hilbert_tolerance is not None:
            moved = record["hilbert_phi_hat"]
            return moved is not None and max(moved, record["hilbert_phi"]) <= settings.hilbert_tolerance
        if not self._hard:
            return self._is_balanced(figures) and self._is_settled(figures.unsettled, figures)
        return self._is_met(figures) or figures.imbalance <= min(0.025, 0.3 * figures.error) or self._is_flat()

    def _is_balanced(self, figures: Figures) -> bool:
        return figures.imbalance <= 0.3 * self._tolerance

    def _is_met(self, figures: Figures) -> bool:
        return figures.error <= self._tolerance and self._is_settled(figures.shortfall, figures)

    def _is_settled(self, remaining: float, figures: Figures) -> bool:
        """The last of the error can be costly to remove, so the cost must settle too, as far as that is cheap."""
        grid, spent = self._state.grid, self._state.watch.polishing
        allowed = cost_tolerance(self._settings, grid) * cost_scale(figures.cost, self._level.lam)
        return grid.draft or abs(remaining) <= allowed * (0.25 + spent / 15) or spent > POLISHING_EPOCHS

    def _is_flat(self) -> bool:
        """Where no control has any effect, S creeps toward its limit long after the error has settled."""
        recent = self._state.records[-FLAT_EPOCHS:]
        if len(recent) < FLAT_EPOCHS or len({(record["level"], record["penalty"]) for record in recent}) > 1:
            return False
        errors = [record["terminal_error"] for record in recent if record["accepted"]]
        return min(errors, default=0) > DRAFT_TOLERANCE and max(errors) < 1.02 * min(errors)

    def _is_slow(self) -> bool:
        """On the first grid the last of the error may be the grid's own, and is left to the next."""
        first = all(level["outcome"] in ("pilot", "draft") for level in self._state.levels)
        return first and not self._settings.plain and self._state.watch.near > NEAR_EPOCHS

    def _too_negative(self, figures: Figures) -> bool:
        """Steps that are too long make ρ undershoot. More of them is the cure, unless the user fixed them."""
        return self._settings.steps is None and (self._state.watch.negative > 4 or figures.negative > 0.05)

    def _met_negative_mass(self) -> bool:
        recent = [record.get("negative_mass", 1) for record in self._state.records[-8:]]
        return self._settings.steps is None and np.median(recent) > 0.02 * self._tolerance

    def _keep(self, figures: Figures) -> None:
        state = self._state
        assert state.best is not None
        terminal = state.best.terminal
        stage = Stage(state.penalty, figures.cost, figures.error, figures.divergence, len(terminal), terminal)
        state.stages = [*(kept for kept in state.stages if kept.penalty < state.penalty), stage]

    def _has_stalled(self) -> bool:
        """Whether the error has stopped falling.

        A target that is costly but reachable also gives slow progress at first, but each rise of
        the penalty then gains more than the last.
        """
        stages = self._state.stages
        if len(stages) >= MOST_STAGES:
            return True
        if len(stages) < 3 or stages[-2].terminal is None:
            return False
        if stages[-1].terminal_error > UNMOVED and not self._state.looked_far:
            return False
        first, middle, last = stages[-3:]
        slowing = middle.divergence - last.divergence <= max(
            first.divergence - middle.divergence, 0.01 * last.divergence
        )
        return slowing and last.terminal_error > 0.8 * middle.terminal_error

    def _steps_back(self) -> bool:
        """While nothing arrives the penalty may only be too low. If far higher ones fail too, drop them."""
        state = self._state
        if state.looked_far or len(state.stages) < 6 or state.stages[-1].terminal_error <= UNMOVED:
            return False
        state.looked_far, stage = True, state.stages[2]
        if stage.terminal is None:
            return False
        state.penalty, state.secants = stage.penalty, Secants()
        state.restart(stage.terminal)
        return True

    def _penalty_factor(self, figures: Figures) -> float:
        """Once the error falls in step with the penalty, larger rises are safe."""
        stages = self._state.stages
        falling = len(stages) > 1 and figures.error < 0.6 * stages[-2].terminal_error
        return 10.0 if falling or figures.error < 0.05 else 4.0
