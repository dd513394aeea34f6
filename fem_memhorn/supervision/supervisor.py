"""Carrying out the decisions, until one of them is to stop."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from fem_memhorn.errors import SweepFailed
from fem_memhorn.recursion.acceleration import Anderson, OnOneRank, Plain
from fem_memhorn.recursion.algorithm import sinkhorn_with_memory
from fem_memhorn.recursion.answer import Answer
from fem_memhorn.recursion.discretisation import Coverage, Discretisation, Grid, Successor
from fem_memhorn.recursion.iteration import Epoch, Iterate, Iteration, Secants
from fem_memhorn.recursion.objective import Figures, Objective
from fem_memhorn.runtime.deadline import Deadline, Stopped, watching
from fem_memhorn.runtime.stages import stage
from fem_memhorn.supervision import thresholds as limit
from fem_memhorn.supervision.evidence import Evidence
from fem_memhorn.supervision.rules import decide
from fem_memhorn.supervision.state import Action, Request, State

RESULT_RESIDUAL = 0.01  # assumed of a guess that must serve as the result, to set how exactly it is swept

type Inspector = Callable[[Answer, Evidence, bool], dict[str, Any] | None]  # flies particles, maybe briefly


class Observer(Protocol):
    def must_stop(self) -> bool: ...
    def is_late(self) -> bool: ...
    def deadline(self, has_result: bool) -> Deadline: ...
    def on_root[T](self, work: Callable[[], T]) -> T: ...
    def on_grid(self, level: Discretisation) -> None: ...
    def before_epoch(self, state: State, level: Discretisation) -> None: ...
    def checkpoint(self, state: State, level: Discretisation | None) -> None: ...
    def after_epoch(self, state: State, record: Epoch) -> None: ...
    def on_decision(self, action: Action, reason: str) -> None: ...


@dataclass
class Result:
    status: str
    evidence: Evidence
    answer: Answer
    state: State  # as the result was reached, but with all the epochs and decisions


@dataclass
class Standby:
    """The result that a stop would end with. It needs no sweep, since there may be no time for one."""

    evidence: Evidence
    answer: Answer


class Supervisor:
    """Every method is collective."""

    def __init__(
        self, request: Request, state: State, discretise: Callable[[Grid], Discretisation], observer: Observer
    ) -> None:
        self._request, self._state = request, state
        self._discretise, self._observer = discretise, observer
        self._is_finest = self._is_safest = False
        self._earlier: State | None = None  # as the last grid with a sound result was left
        self._standby: Standby | None = None
        self._enter(state.grid)

    def run(self, inspect: Inspector) -> Result:
        try:
            return self._run_to_end(inspect)
        except Stopped:
            if self._standby is None:
                raise
        self._observer.checkpoint(self._state, None)  # the level is half built or half swept
        return self._end_with(self._standby, inspect)

    def _run_to_end(self, inspect: Inspector) -> Result:
        try:
            return self._decide_and_act(inspect)
        except SweepFailed:
            if self._earlier is None:
                raise
        with self._watched():
            return self._finish("stalled", self._go_back(), inspect)

    def close(self) -> None:
        self.level.close()

    def _decide_and_act(self, inspect: Inspector) -> Result:
        evidence = self._evidence()
        while True:
            action, reason = decide(evidence)
            with self._watched(), stage(f"taking the step '{action}'"):
                if action is Action.GO_ON:
                    evidence = self._iterate()
                elif action is Action.STOP:
                    return self._finish(reason, evidence, inspect)
                elif action is Action.CHALLENGE:
                    found = self._coverage.challenge(self._state.iteration.multiplier, evidence.cost)
                    evidence = dataclasses.replace(evidence, challenge=found)
                elif action is Action.COMPARE:
                    unknowns, change = self.level.coarser(self._state.iteration.multiplier)
                    self._state.coarser = {
                        "mesh": self._state.count(Action.REFINE),
                        "unknowns": unknowns,
                        "change": change,
                    }
                    self._observer.on_decision(action, reason)
                    evidence = self._evidence()
                elif action is Action.FLY:
                    self._observer.checkpoint(self._state, self.level)  # the flight can be long, and may be the end
                    evidence = self._with_result(evidence)
                    if (flown := inspect(self._path(), evidence, False)) is None:
                        return self._stop(evidence, inspect)
                    evidence = dataclasses.replace(evidence, flown=flown)
                elif self._change_course(action, reason, evidence):
                    evidence = self._evidence()
                else:
                    self._is_finest |= action is Action.REFINE
                    self._is_safest |= action is Action.FALL_BACK
                    is_widest = evidence.is_widest or action is Action.WIDEN
                    evidence = dataclasses.replace(
                        evidence, is_finest=self._is_finest, is_safest=self._is_safest, is_widest=is_widest
                    )

    def _watched(self) -> contextlib.AbstractContextManager[None]:
        return watching(self._observer.deadline(has_result=self._standby is not None))

    def _stand_by(self, evidence: Evidence) -> None:
        """The best iterate has just been swept, so its answer costs only a copy."""
        if self._standby is None or evidence.supersedes(self._standby.evidence):
            self._standby = Standby(dataclasses.replace(evidence, state=self._state.snapshot()), self._path())

    def _stop(self, evidence: Evidence, inspect: Inspector) -> Result:
        """For want of time, or on a signal."""
        self._observer.checkpoint(self._state, self.level)
        if self._standby is None:
            self._stand_by(self._with_result(evidence))
        assert self._standby is not None
        return self._end_with(self._standby, inspect)

    def _end_with(self, standby: Standby, inspect: Inspector) -> Result:
        evidence = standby.evidence
        status = "interrupted" if self._observer.must_stop() else "max_seconds"
        if evidence.outcome == "running":
            evidence = dataclasses.replace(evidence, ending=status)
        if status == "max_seconds":
            evidence.flown = inspect(standby.answer, evidence, True)
        self._keep(evidence)
        now = self._state
        state = dataclasses.replace(evidence.state, records=now.records, decisions=now.decisions, seconds=now.seconds)
        return Result(status, evidence, standby.answer, state)

    def _iterate(self) -> Evidence:
        """Run epochs for as long as the rules say so."""
        state, level, objective = self._state, self.level, self._objective()
        plain = self._request.settings.acceleration == "none"
        stepper = Plain() if plain else OnOneRank(Anderson(state.iteration.secants, objective), self._observer.on_root)
        backward = functools.partial(level.backward, mismatch=state.mismatch)
        epochs = sinkhorn_with_memory(state.iteration, backward, level.forward, objective, stepper)
        while True:
            self._observer.before_epoch(state, level)
            with self._watched(), stage("sweeping"):
                record, figures = next(epochs)
            if record["accepted"] and level.coverage:
                record["leak"] = level.coverage.leak()
            self._observer.after_epoch(state, record)
            evidence = self._evidence(figures)
            if record["accepted"] and state.mismatch == 1:
                self._stand_by(evidence)
            if decide(evidence)[0] is not Action.GO_ON:
                return evidence

    def _change_course(self, action: Action, reason: str, evidence: Evidence) -> bool:
        """False if there is no such grid to go to."""
        state = self._state
        multiplier, secants, grid = state.iteration.multiplier, state.iteration.secants, state.grid
        is_sound = evidence.outcome in ("done", "short", "unreachable")
        if evidence.figures is not None and (is_sound or (self._earlier is None and evidence.outcome == "astray")):
            self._earlier = dataclasses.replace(state, iteration=Iteration(multiplier), levels=list(state.levels))
        if action in (Action.FALL_BACK, Action.WIDEN):
            if not self._start_again(
                self._coverage.wider() if action is Action.WIDEN else self.level.safer(), evidence
            ):
                return False
        elif action is Action.REFINE:
            if not self._refine(self._with_result(evidence)):
                return False
        elif action is Action.RAISE_PENALTY:
            state.phases, state.penalty = evidence.phase.phases, evidence.phase.next_penalty
            state.iteration.rejections = 0
        elif action is Action.RETREAT:
            phase = evidence.fallback
            assert phase is not None
            self._keep(evidence)
            scaled = multiplier * (phase.penalty / state.penalty)
            state.iteration = Iteration(scaled if phase.multiplier is None else phase.multiplier)
            state.penalty = phase.penalty
        elif action is Action.RAISE_MISMATCH:
            state.iteration = Iteration(multiplier)
            state.mismatch = min(m for m in limit.MISMATCHES if m > state.mismatch)
        elif action is Action.MATCH_CHANNELS:
            state.iteration, state.mismatch = Iteration(np.zeros_like(multiplier)), limit.MISMATCHES[0]
        else:
            more_steps = self.level.with_steps(math.ceil(limit.MORE_STEPS * self.level.size.steps))
            state.iteration = Iteration(multiplier)
            if action is Action.SHORTEN_STEPS:
                self._keep(evidence)
                state.iteration.secants = secants
            state.grid = more_steps
        state.note(action, reason)
        self._observer.on_decision(action, reason)
        if state.grid is not grid:
            self.level.close()
            self._enter(state.grid)
        return True

    def _start_again(self, successor: Successor | None, evidence: Evidence) -> bool:
        if successor is None:
            return False
        state = self._state
        if evidence.figures is not None:
            self._keep(evidence)
        if state.levels:  # no later cost may be compared with those so far
            outcome = "pilot" if state.levels[-1]["outcome"] == "pilot" else "draft"
            state.levels[-1] = state.levels[-1] | {"outcome": outcome, "lost": False}
        state.grid, state.iteration = successor.grid, Iteration(successor.multiplier)
        state.penalty, state.phases = self._request.first_penalty(), []
        self._is_finest = self._is_safest = False
        return True

    def _go_back(self) -> Evidence:
        """To the last grid that had a result, keeping the record of all that came after."""
        state, earlier = self._state, self._earlier
        assert earlier is not None
        state.grid, state.iteration, state.levels = earlier.grid, earlier.iteration, earlier.levels
        state.penalty, state.mismatch, state.phases = earlier.penalty, earlier.mismatch, earlier.phases
        self._earlier = None
        self.level.close()
        self._enter(state.grid)
        return dataclasses.replace(self._evidence(), ending="running")

    def _refine(self, evidence: Evidence) -> bool:
        state, first, secants = self._state, evidence.first_on_next_grid, Secants()
        assert first.multiplier is not None
        if (
            evidence.outcome == "done" and not evidence.size.pilot and not self.level.dual.has_field
        ):  # too long to carry
            secants = state.iteration.secants
        vectors, is_sound = [first.multiplier, *secants.moves, *secants.responses], evidence.outcome != "astray"
        successor = self.level.finer(state.iteration.multiplier, vectors, is_sound, evidence.may_drop_steps)
        if successor is None:
            return False
        self._keep(evidence)
        count = len(secants.moves)
        secants = Secants(successor.changes[:count], successor.changes[count:], secants.radius if count else 1.0)
        state.grid, state.penalty = successor.grid, first.penalty
        state.iteration = Iteration(successor.multiplier, secants=secants)
        state.phases = [dataclasses.replace(phase, multiplier=None) for phase in state.phases]
        return True

    def _finish(self, status: str, evidence: Evidence, inspect: Inspector) -> Result:
        if status in ("interrupted", "max_seconds"):
            return self._stop(evidence, inspect)
        if status == "max_epochs":
            self._observer.checkpoint(self._state, self.level)
        if evidence.outcome == "running" or evidence.figures is None:
            evidence = dataclasses.replace(self._with_result(evidence), ending=status)
        if status == "max_epochs":
            evidence.flown = inspect(self._path(), evidence, False)
            if evidence.flown is None and not self._observer.is_late():
                status = "interrupted"
        answer = self._path()
        self._keep(evidence)
        return Result(status, evidence, answer, self._state)

    def _keep(self, evidence: Evidence) -> None:
        """Record the result of the grid and penalty that are being left."""
        if evidence.outcome in ("done", "unreachable", "stuck") and not evidence.size.pilot:
            evidence.state.phases = evidence.phase.phases
        evidence.state.levels.append(evidence.level | {"flown": evidence.flown} if evidence.flown else evidence.level)

    def _with_result(self, evidence: Evidence) -> Evidence:
        """The evidence with figures for the true problem. There are none yet if it stopped between phases."""
        multiplier, level = self._state.iteration.multiplier, self.level
        if evidence.figures is not None and self._state.mismatch == 1:
            return evidence
        try:
            with stage("sweeping"):
                iterate = Iterate(multiplier, level.backward(multiplier, RESULT_RESIDUAL, 1.0), level.forward())
        except SweepFailed as error:
            raise SweepFailed(
                f"{error}. No grid gave a result: check any solver.steps and solver.petsc_options, or add noise"
            ) from None
        return dataclasses.replace(evidence, figures=self._objective().judge(iterate), ending=evidence.outcome)

    def _evidence(self, figures: Figures | None = None) -> Evidence:
        best = self._state.iteration.best
        if figures is None and best is not None:
            figures = self._objective().judge(best)
        must_stop = self._observer.must_stop()
        evidence = Evidence(self._request, self.level.size, self._state, figures, None, self._is_finest, must_stop)
        evidence = dataclasses.replace(evidence, is_late=self._observer.is_late(), is_safest=self._is_safest)
        if evidence.outcome == "done" and not (evidence.size.pilot or evidence.size.draft):
            self._measure_bias()
        return evidence

    def _measure_bias(self) -> None:
        record = self._state.best_record
        if "upwinding" not in record:
            self._path()  # after a rejected epoch, the best iterate must be swept again
            record["upwinding"] = self.level.bias()

    @property
    def _coverage(self) -> Coverage:
        assert self.level.coverage is not None
        return self.level.coverage

    def _path(self) -> Answer:
        return self.level.answer(self._state.iteration.multiplier)

    def _objective(self) -> Objective:
        return Objective(self.level.dual, self._state.penalty)

    def _enter(self, grid: Grid) -> None:
        with stage("setting up a grid"):
            self.level = self._discretise(grid)
        state, fitted = self._state, self.level.dual.fitted
        iteration, secants = state.iteration, state.iteration.secants
        iteration.guess, secants.moves = fitted(iteration.guess), list(map(fitted, secants.moves))
        secants.responses = list(map(fitted, secants.responses))
        state.phases = [
            phase if phase.multiplier is None else dataclasses.replace(phase, multiplier=fitted(phase.multiplier))
            for phase in state.phases
        ]
        self._observer.on_grid(self.level)
