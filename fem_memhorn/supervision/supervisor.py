"""The machine's loop: gather the evidence, let the rules decide, and act, until the decision is to stop."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

from fem_memhorn.errors import SweepFailed
from fem_memhorn.recursion.acceleration import Anderson, OnOneRank, Plain
from fem_memhorn.recursion.algorithm import FIRST_RESIDUAL, sinkhorn_with_memory
from fem_memhorn.recursion.answer import Answer, Prediction
from fem_memhorn.recursion.discretisation import Discretisation, Grid
from fem_memhorn.recursion.figures import Figures
from fem_memhorn.recursion.iteration import Epoch, Iterate
from fem_memhorn.recursion.objective import Objective
from fem_memhorn.runtime.deadline import Deadline, Stopped, watching
from fem_memhorn.runtime.stages import stage
from fem_memhorn.supervision.evidence import Evidence
from fem_memhorn.supervision.request import Request
from fem_memhorn.supervision.rules import Rule, decide
from fem_memhorn.supervision.state import Flown, State
from fem_memhorn.supervision.terms import Action, Outcome, Status
from fem_memhorn.supervision.transitions import TRANSITIONS, NoSuchGrid, go_back, record_level, remember_if_sound


class Surroundings(Protocol):
    """The clock, the ranks, the checkpoints and the display. None of them changes the state."""

    @property
    def seconds(self) -> float: ...
    def is_late(self) -> bool: ...
    def is_signalled(self) -> bool: ...
    def deadline(self, has_result: bool) -> Deadline: ...
    def on_root[T](self, work: Callable[[], T]) -> T: ...
    def checkpoint(self, state: State, level: Discretisation | None) -> None: ...
    def before_epoch(self, state: State, level: Discretisation) -> None: ...
    def after_epoch(self, record: Epoch) -> None: ...
    def on_grid(self, level: Discretisation) -> None: ...
    def on_decision(self, action: Action, reason: str) -> None: ...


class Flights(Protocol):
    def fly(self, answer: Answer, prediction: Prediction, is_brief: bool = False) -> Flown | None:
        """None if the solve must stop first."""


@dataclass
class Result:
    status: Status
    evidence: Evidence
    answer: Answer
    state: State  # as the result was reached, but with all the epochs and decisions


@dataclass
class Standby:
    """A copy of the result that a stop would end with, since there may then be no time for a sweep."""

    evidence: Evidence
    answer: Answer


class Supervisor:
    """Every method is collective. Beside the state it holds only what can be swept again from that."""

    def __init__(
        self,
        request: Request,
        state: State,
        discretise: Callable[[Grid], Discretisation],
        surroundings: Surroundings,
        flights: Flights,
    ) -> None:
        self._request = request
        self._state = state
        self._discretise = discretise
        self._surroundings = surroundings
        self._flights = flights
        self._standby: Standby | None = None
        self._enter_grid()
        if state.routes is not None and self.level.coverage is not None:
            self.level.coverage.recall_routes(state.routes)

    def run(self) -> Result:
        try:
            return self._run_or_go_back()
        except Stopped:
            if self._standby is None:
                raise
        self._surroundings.checkpoint(self._state, None)  # the level is half built or half swept
        return self._end_with(self._standby)

    def close(self) -> None:
        self.level.close()

    def _run_or_go_back(self) -> Result:
        try:
            return self._follow_rules()
        except SweepFailed:
            if self._state.last_sound is None:
                raise
        with self._watching_deadline():
            return self._finish(Status.STALLED, self._go_back())

    def _follow_rules(self) -> Result:
        evidence = self._evidence()
        while True:
            rule = decide(evidence)
            with self._watching_deadline(), stage(f"taking the step '{rule.action}'"):
                match rule.action:
                    case Action.STOP:
                        return self._stop(Status(rule.reason), evidence)
                    case Action.GO_ON:
                        evidence = self._iterate()
                    case Action.COMPARE:
                        evidence = self._compare(rule)
                    case Action.CHALLENGE:
                        evidence = self._challenge(evidence)
                    case Action.FLY:
                        self._surroundings.checkpoint(self._state, self.level)  # it can be long, and may be the end
                        evidence = self._fly(self._with_figures(evidence))
                        if not evidence.flown:
                            return self._stop_early(evidence)
                    case _:
                        evidence = self._change_course(rule, evidence)

    # The actions. Each returns the evidence after it.

    def _iterate(self) -> Evidence:
        """Run epochs for as long as the rules say so."""
        state = self._state
        level = self.level
        objective = self._objective()
        backward = functools.partial(level.backward, mismatch=state.mismatch)
        epochs = sinkhorn_with_memory(state.iteration, backward, level.forward, objective, self._stepper(objective))
        while True:
            self._surroundings.before_epoch(state, level)
            with self._watching_deadline(), stage("sweeping"):
                record, figures = next(epochs)
            state.add_epoch(record, self._surroundings.seconds)
            if record["accepted"] and level.coverage:
                with watching(Deadline()):  # the rules cannot judge an epoch without it
                    state.records[-1]["leak"] = level.coverage.leak()
            self._surroundings.after_epoch(state.records[-1])
            evidence = self._evidence(figures)
            if record["accepted"] and state.mismatch == 1:
                self._stand_by(evidence)
            if decide(evidence).action is not Action.GO_ON:
                return evidence

    def _compare(self, rule: Rule) -> Evidence:
        state = self._state
        unknowns, change = self.level.coarser(state.iteration.multiplier)
        state.coarser = {"mesh": state.tally.refinements, "unknowns": unknowns, "change": change}
        self._surroundings.on_decision(rule.action, rule.reason)
        return self._evidence()

    def _challenge(self, evidence: Evidence) -> Evidence:
        state = self._state
        assert self.level.coverage is not None
        state.findings.challenge = self.level.coverage.challenge(state.iteration.multiplier, evidence.cost)
        state.routes = self.level.coverage.routes()
        evidence = replace(evidence)
        self._stand_by(evidence)
        return evidence

    def _fly(self, evidence: Evidence) -> Evidence:
        self._state.findings.flown = self._flights.fly(self._answer(), evidence.prediction)
        return replace(evidence)

    def _change_course(self, rule: Rule, evidence: Evidence) -> Evidence:
        state = self._state
        grid = state.grid
        remember_if_sound(state, evidence)
        needs_figures = rule.action is Action.REFINE  # the next grid is laid along this one's result
        try:
            TRANSITIONS[rule.action](state, self.level, self._with_figures(evidence) if needs_figures else evidence)
        except NoSuchGrid:
            state.findings.exhausted |= {rule.action}
            return replace(evidence)
        state.begin_phase(rule.action, rule.reason)
        self._surroundings.on_decision(rule.action, rule.reason)
        if state.grid is not grid:
            self.level.close()
            self._enter_grid()
        return self._evidence()

    def _go_back(self) -> Evidence:
        go_back(self._state)
        self.level.close()
        self._enter_grid()
        return Evidence(self._request, self.level.size, self._state, None, known_outcome=Outcome.RUNNING)

    # The endings.

    def _stop(self, status: Status, evidence: Evidence) -> Result:
        if status in (Status.MAX_SECONDS, Status.INTERRUPTED):
            return self._stop_early(evidence)
        if status is Status.MAX_EPOCHS:
            self._surroundings.checkpoint(self._state, self.level)
            evidence = self._fly(self._with_figures(evidence))
            if not evidence.flown and self._surroundings.is_signalled():
                status = Status.INTERRUPTED
        return self._finish(status, evidence)

    def _finish(self, status: Status, evidence: Evidence) -> Result:
        evidence = self._with_figures(evidence)
        return self._result(status, evidence, self._answer())

    def _stop_early(self, evidence: Evidence) -> Result:
        """For want of time, or on a signal."""
        self._surroundings.checkpoint(self._state, self.level)
        if self._standby is None:  # no epoch of this run has given a result
            is_useless = evidence.figures is None or evidence.outcome is Outcome.BROKEN
            if is_useless and self._state.last_sound is not None:
                evidence = self._go_back()
            self._stand_by(self._with_figures(evidence))
        assert self._standby is not None
        return self._end_with(self._standby)

    def _end_with(self, standby: Standby) -> Result:
        if self._surroundings.is_signalled():
            return self._result(Status.INTERRUPTED, standby.evidence, standby.answer)
        evidence = standby.evidence
        evidence.state.findings.flown = self._flights.fly(standby.answer, evidence.prediction, is_brief=True)
        return self._result(Status.MAX_SECONDS, replace(evidence), standby.answer)

    def _result(self, status: Status, evidence: Evidence, answer: Answer) -> Result:
        then = evidence.state
        now = self._state
        record_level(then, evidence)
        if evidence.label is Outcome.RUNNING:
            then.levels[-1] = then.levels[-1] | {"outcome": status}
        whole = replace(then, records=now.records, decisions=now.decisions, seconds=now.seconds)
        return Result(status, evidence, answer, whole)

    def _stand_by(self, evidence: Evidence) -> None:
        """The best iterate has just been swept, so its answer costs only a copy."""
        if self._standby is None or evidence.supersedes(self._standby.evidence):
            self._standby = Standby(replace(evidence, state=self._state.snapshot()), self._answer())

    # Measuring.

    def _evidence(self, figures: Figures | None = None) -> Evidence:
        best = self._state.iteration.best
        if figures is None and best is not None:
            figures = self._objective().judge(best)
        size = self.level.size
        is_late = self._surroundings.is_late()
        evidence = Evidence(self._request, size, self._state, figures, is_late, self._surroundings.is_signalled())
        if evidence.label is Outcome.DONE:
            self._measure_bias()
        return evidence

    def _measure_bias(self) -> None:
        record = self._state.best_record
        if "upwinding" not in record:
            self._answer()  # after a rejected epoch, the best iterate must be swept again
            record["upwinding"] = self.level.bias()
            record["shape_gap"] = self.level.shape_gap()

    def _with_figures(self, evidence: Evidence) -> Evidence:
        """For the true problem. There are none yet between phases, or if every sweep so far has failed."""
        if evidence.known_outcome is not None and evidence.figures is not None:
            return evidence
        if evidence.figures is not None and self._state.mismatch == 1:
            return evidence
        multiplier = self._state.iteration.multiplier
        try:
            with stage("sweeping"):
                start = self.level.backward(multiplier, FIRST_RESIDUAL, 1.0)
                reached = self.level.forward()
        except SweepFailed as error:
            raise SweepFailed(
                f"{error}. No grid gave a result: check any solver.steps and solver.petsc_options, or add noise"
            ) from None
        figures = self._objective().judge(Iterate(multiplier, start, reached))
        return replace(evidence, figures=figures, known_outcome=evidence.outcome)

    def _answer(self) -> Answer:
        return self.level.answer(self._state.iteration.multiplier)

    def _objective(self) -> Objective:
        return Objective(self.level.dual, self._state.penalty)

    def _stepper(self, objective: Objective) -> Plain:
        if self._request.settings.acceleration == "none":
            return Plain()
        return OnOneRank(Anderson(self._state.iteration.secants, objective), self._surroundings.on_root)

    def _watching_deadline(self) -> contextlib.AbstractContextManager[None]:
        return watching(self._surroundings.deadline(has_result=self._standby is not None))

    def _enter_grid(self) -> None:
        state = self._state
        with stage("setting up a grid"):
            self.level = self._discretise(state.grid)
        fitted = self.level.dual.fitted
        state.iteration.guess = fitted(state.iteration.guess)
        secants = state.iteration.secants
        secants.moves = list(map(fitted, secants.moves))
        secants.responses = list(map(fitted, secants.responses))
        state.phases = [
            phase if phase.multiplier is None else replace(phase, multiplier=fitted(phase.multiplier))
            for phase in state.phases
        ]
        self._surroundings.on_grid(self.level)
