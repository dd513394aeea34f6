"""The evidence on one stage: a run of epochs at one penalty, on one grid."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

from fem_memhorn.recursion.discretisation import Size
from fem_memhorn.recursion.objective import Figures
from fem_memhorn.recursion.search import Record
from fem_memhorn.supervision import thresholds as limit
from fem_memhorn.supervision.goal import Goal
from fem_memhorn.supervision.state import Action, Stage, State


@dataclass
class StageEvidence:
    """Plain facts about the best iterate, whose figures are given, and about the epochs that led to it."""

    goal: Goal
    size: Size
    state: State
    figures: Figures

    @property
    def tolerance(self) -> float:
        return max(self.goal.settings.tolerance, limit.DRAFT_TOLERANCE if self.size.draft else 0)

    @property
    def is_within_tolerance(self) -> bool:
        figures = self.figures
        return (figures.error if self.goal.hard else figures.imbalance) <= self.tolerance

    @cached_property
    def is_solved(self) -> bool:
        """Whether more epochs at this penalty would change nothing that matters."""
        figures, last = self.figures, self.state.records[-1]
        if not last["accepted"]:
            return False
        if self.size.pilot or self.state.mismatch < 1:
            return figures.residual <= limit.ROUGH_RESIDUAL
        if (hilbert := self.goal.settings.hilbert_tolerance) is not None:
            return last["hilbert_phi_hat"] is not None and max(last["hilbert_phi_hat"], last["hilbert_phi"]) <= hilbert
        if not self.goal.hard:
            return self._is_close(last) and self._is_cost_settled(figures.unsettled)
        is_balanced = figures.imbalance <= min(limit.STAGE_IMBALANCE, limit.BALANCE_SHARE * figures.error)
        return self.meets_target or is_balanced or self._is_flat()

    @property
    def meets_target(self) -> bool:
        return self.is_within_tolerance and self._is_cost_settled(self.figures.shortfall)

    @cached_property
    def is_stuck(self) -> bool:
        residual, dual, idle = math.inf, -math.inf, 0
        for record in self.state.epochs_since_change():
            idle += 1
            if not record["accepted"]:
                continue
            rise = limit.HEADWAY_DUAL * (abs(record["cost"]) + self.goal.lam)
            if record["residual"] < limit.HEADWAY_RESIDUAL * residual or record["dual"] > dual + rise:
                residual, dual, idle = record["residual"], record["dual"], 0
        patience = limit.PLAIN_PATIENCE if self.goal.settings.acceleration == "none" else limit.PATIENCE
        return idle > patience or self.state.search.rejections > limit.MOST_REJECTIONS

    @cached_property
    def undershoots(self) -> bool:
        """Whether ρ goes negative enough to blame the time steps, if they are ours to change."""
        if self.goal.settings.steps is not None or self.size.pilot or self.state.mismatch < 1:
            return False
        accepted = [record for record in self.state.epochs_since_change() if record["accepted"]]
        streak = len(list(itertools.takewhile(self._is_distorted, reversed(accepted))))
        return streak > limit.NEGATIVE_EPOCHS or self.figures.negative > limit.NEGATIVE_AT_ONCE

    @cached_property
    def stages(self) -> list[Stage]:
        """The results for lower penalties, then this one."""
        figures, state = self.figures, self.state
        lower = [stage for stage in state.stages if stage.penalty < state.penalty]
        this = Stage(state.penalty, figures.cost, figures.error, figures.divergence, self.size.unknowns)
        this.terminal = state.search.terminal
        return [*lower, this]

    @property
    def nothing_arrives(self) -> bool:
        return len(self.stages) >= limit.UNMOVED_STAGES and self.figures.error > limit.UNMOVED

    @property
    def has_stalled(self) -> bool:
        """Whether higher penalties have stopped lowering the error.

        A target that is costly but reachable also gives slow progress at first, but each rise of
        the penalty then gains more than the last.
        """
        stages = self.stages
        if len(stages) >= limit.MOST_STAGES or self.nothing_arrives:
            return True
        if len(stages) < 3 or stages[-2].terminal is None or self.figures.error > limit.UNMOVED:
            return False
        first, middle, last = stages[-3:]
        gain_before = first.divergence - middle.divergence
        is_slowing = middle.divergence - last.divergence <= gain_before
        return is_slowing and last.terminal_error > limit.STALLED * middle.terminal_error

    @property
    def next_penalty(self) -> float:
        error, stages = self.figures.error, self.stages
        is_falling = len(stages) > 1 and error < limit.FALLING * stages[-2].terminal_error
        return self.state.penalty * (limit.LARGE_RISE if is_falling else limit.SMALL_RISE)

    def _is_close(self, record: Record) -> bool:
        if self.goal.hard:
            return bool(record["terminal_error"] <= self.tolerance)
        return bool(record["imbalance"] <= limit.BALANCE_SHARE * self.tolerance)

    def _is_cost_settled(self, remaining: float) -> bool:
        if self.size.draft:
            return True
        on_grid = self.state.epochs_since_change(ignoring=Action.RAISE_PENALTY)
        spent = sum(record["accepted"] and self._is_close(record) for record in on_grid)
        allowed = self.goal.cost_tolerance(self.size) * self.goal.cost_scale(self.figures.cost)
        return abs(remaining) <= allowed * (limit.COST_SHARE + spent / limit.EASING_EPOCHS)

    def _is_flat(self) -> bool:
        recent = self.state.epochs_since_change()[-limit.FLAT_EPOCHS :]
        errors = [record["terminal_error"] for record in recent if record["accepted"]]
        is_far = min(errors, default=0) > limit.DRAFT_TOLERANCE
        return len(recent) == limit.FLAT_EPOCHS and is_far and max(errors) < limit.FLAT_SPREAD * min(errors)

    def _is_distorted(self, record: Record) -> bool:
        harmless = max(limit.NEGATIVE_OF_TOLERANCE * self.tolerance, limit.NEGATIVE_OF_ERROR * record["terminal_error"])
        return bool(record["negative_mass"] > harmless)
