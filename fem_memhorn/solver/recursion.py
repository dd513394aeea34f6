"""Sinkhorn with memory: the paper's Algorithm 1, on S = λ log φ."""

from collections.abc import Callable
from typing import Any, Literal, Protocol

from fem_memhorn.arrays import Floats
from fem_memhorn.errors import SweepFailed
from fem_memhorn.solver.acceleration import Plain
from fem_memhorn.solver.objective import Figures, Objective, hilbert_distance
from fem_memhorn.solver.state import Iterate, State

MOST_REJECTIONS = 6

type Ending = Literal["done", "stuck", "max_epochs", "interrupted"]


class Maps(Protocol):
    def backward(self, terminal: Floats, residual: float) -> Floats: ...
    def forward(self) -> Floats: ...


class Observer(Protocol):
    def before_epoch(self) -> Ending | None: ...
    def after_epoch(self, record: dict[str, Any]) -> None: ...


def sinkhorn_with_memory(
    state: State,
    maps: Maps,
    objective: Objective,
    stepper: Plain,
    done: Callable[[Figures, dict[str, Any]], bool],
    observer: Observer,
) -> Ending:
    """Run epochs from `state.trial` until `done`. The result is `state.best`."""
    best = None if state.best is None else objective.judge(state.best)
    while (ending := observer.before_epoch()) is None:
        try:
            start = maps.backward(state.trial, best.residual if best else 0.1)  # φ0 ← B(φ1), storing φ
            reached = maps.forward()  # φ̂0 ← ρ0/φ0, then φ̂1 ← F_φ(φ̂0)
        except SweepFailed as failure:
            record: dict[str, Any] = {"accepted": False, "failure": str(failure)}
        else:
            iterate = Iterate(state.trial, start, reached)
            new = objective.judge(iterate)  # φ1 ← ρ1/φ̂1, as the step new.update
            record = describe(iterate, state.best, new, objective.lam)  # the Hilbert distances
            record["accepted"] = best is None or stepper.accepts(new, best)
            if best and state.best:
                stepper.learn(state.trial - state.best.terminal, new, best, record["accepted"])
            if record["accepted"]:
                state.best, best = iterate, new
        observer.after_epoch(record)
        if best is None or state.best is None:
            return "stuck"
        if record["accepted"] and done(best, record):
            return "done"
        if _is_stuck(state, best, record["accepted"], objective.lam, stepper.patience):
            return "stuck"
        state.trial = state.best.terminal + stepper.step(objective, best, state.watch.rejections)
    return ending


def describe(iterate: Iterate, previous: Iterate | None, figures: Figures, lam: float) -> dict[str, Any]:
    """An epoch's record. φ̂0 = ρ0/φ0 moves as far as φ0 does."""
    moved = None if previous is None else hilbert_distance(iterate.start / lam, previous.start / lam)
    return {
        "hilbert_phi": hilbert_distance((iterate.terminal + figures.update) / lam, iterate.terminal / lam),
        "hilbert_phi_hat": moved,
        "terminal_error": figures.error,
        "cost": figures.cost,
        "residual": figures.residual,
        "dual": figures.dual,
        "negative_mass": figures.negative,
    }


def _is_stuck(state: State, best: Figures, accepted: bool, lam: float, patience: float) -> bool:
    watch = state.watch
    watch.rejections = 0 if accepted else watch.rejections + 1
    watch.idle += 1
    if best.residual < 0.8 * watch.residual or best.dual > watch.dual + 0.02 * (abs(best.cost) + lam):
        watch.residual, watch.dual, watch.idle = best.residual, best.dual, 0
    return watch.rejections > MOST_REJECTIONS or watch.idle > patience
