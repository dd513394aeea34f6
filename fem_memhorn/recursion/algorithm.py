"""Sinkhorn with memory: the paper's Algorithm 1, on S = λ log φ."""

from collections.abc import Callable, Iterator

from fem_memhorn.errors import SweepFailed
from fem_memhorn.recursion.acceleration import Plain
from fem_memhorn.recursion.figures import Figures
from fem_memhorn.recursion.iteration import Epoch, Iterate, Iteration
from fem_memhorn.recursion.objective import Objective, hilbert_distance
from fem_memhorn.runtime.arrays import Floats

FIRST_RESIDUAL = 0.1  # assumed of a guess, to set how exactly it is swept


def sinkhorn_with_memory(
    iteration: Iteration,
    backward: Callable[[Floats, float], Floats],
    forward: Callable[[], Floats],
    objective: Objective,
    stepper: Plain,
) -> Iterator[tuple[Epoch, Figures | None]]:
    """After each epoch, its record and the figures of `iteration.best`. The caller decides when to stop."""
    best = None if iteration.best is None else objective.judge(iteration.best)
    while True:
        trial = iteration.multiplier
        if best is not None:
            trial = trial + stepper.step(objective, best, iteration.rejections)  # φ1 ← ρ1/φ̂1
        trial = objective.projected(trial)
        try:
            start = backward(trial, FIRST_RESIDUAL if best is None else best.residual)  # φ0 ← B(φ1), storing φ
            measured = forward()  # φ̂0 ← ρ0/φ0, then φ̂1 ← F_φ(φ̂0)
        except SweepFailed as failure:
            record: Epoch = {"accepted": False, "failure": str(failure)}
        else:
            iterate = Iterate(trial, start, measured)
            new = objective.judge(iterate)
            record = describe(iterate, iteration.best, new, objective)  # the Hilbert distances
            record["accepted"] = best is None or stepper.accepts(new, best)
            if best is not None:
                stepper.learn(trial - iteration.multiplier, new, best, record["accepted"])
            if record["accepted"]:
                iteration.best = iterate
                best = new
        iteration.rejections = 0 if record["accepted"] else iteration.rejections + 1
        yield record, best


def describe(iterate: Iterate, previous: Iterate | None, figures: Figures, objective: Objective) -> Epoch:
    """An epoch's record. φ̂0 = ρ0/φ0 moves as far as φ0 does."""
    lam = objective.lam
    moved = None if previous is None else hilbert_distance(iterate.start / lam, previous.start / lam)
    return {
        "hilbert_phi": objective.hilbert_distance(figures.update),
        "hilbert_phi_hat": moved,
        "terminal_error": figures.error,
        "cost": figures.cost,
        "residual": figures.residual,
        "imbalance": figures.imbalance,
        "dual": figures.dual,
        "negative_mass": figures.negative,
    }
