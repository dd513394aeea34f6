"""The evidence on one phase: a run of epochs at one penalty, on one grid."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

from fem_memhorn.recursion.acceleration import DEPTH
from fem_memhorn.recursion.discretisation import Robustness, Size
from fem_memhorn.recursion.figures import Figures
from fem_memhorn.recursion.iteration import Epoch
from fem_memhorn.runtime.arrays import TINY
from fem_memhorn.supervision.request import Request
from fem_memhorn.supervision.state import State
from fem_memhorn.supervision.terms import Action, Outcome, Stopover
from fem_memhorn.supervision.thresholds import HEADWAY, LEAK_AT_ONCE, ROUGH_RESIDUAL, SOURCE_SHARE, UNCHANGED

# When a phase is solved.
DRAFT_TOLERANCE = 0.04  # a draft grid's own error is about this large, so iterating further buys nothing
PROVISIONAL_TOLERANCE = 0.015  # enough for a grid that only lends its cost to the error estimate
PROVISIONAL_EASE = 1.5  # times a looser tolerance, which the next grid must meet and this one need not
GAP_OF_RESIDUAL = 2  # times λ residual²: the dual's remaining rise, where the recursion is fast
SLOWEST_GAINS = 0.75  # the ratio of one gain to the last, when it is slow; the acceleration does at least this well
MOST_CORRECTION = 20  # times the cost's allowed remainder: beyond it the policy's own cost strays from the reported one
BALANCE_SHARE = 0.3  # of the error sought: an imbalance below this share no longer changes it much
PHASE_IMBALANCE = 0.025  # phases must be this well solved for their errors to be compared
SLOW_EPOCHS = 12  # a phase that has taken so many is held to less: see `_is_balanced`, `_is_flat`, `_is_cost_settled`

# When the recursion is stuck.
MOST_REJECTIONS = 6  # each halves the step, and a step this short should have been accepted
PATIENCE = DEPTH + MOST_REJECTIONS  # epochs without headway: enough to renew every secant, after a run of rejections
PLAIN_PATIENCE = 200  # epochs without headway, with no acceleration
HEADWAY_DUAL = 0.02  # of the cost: a rise of the dual is headway too, and comes first on long moves

# When the grid does not hold the density.
LEAK = 2e-3  # of the mass, on a grid's open ends; ripples on a sound pilot stay below it
NEGATIVE_OF_ERROR = 0.02  # negative mass above this share of the terminal error distorts it
NEGATIVE_EPOCHS = 4  # in a row; a single overshoot often heals
NEGATIVE_AT_ONCE = 0.05  # this much never heals
MOST_GRIDS = 12  # a frame that still loses the density by then will not be cured by laying it again


@dataclass
class PhaseEvidence:
    """Plain facts about the best iterate, whose figures are given, and about the epochs that led to it."""

    request: Request
    size: Size
    state: State
    figures: Figures

    @cached_property
    def tolerance(self) -> float:
        asked = self.request.settings.tolerance
        if self.size.draft:
            return max(asked, DRAFT_TOLERANCE)
        if not self._is_provisional():
            return asked
        eased = max(PROVISIONAL_TOLERANCE, PROVISIONAL_EASE * asked)
        return max(asked, min(eased, DRAFT_TOLERANCE))

    @property
    def miss(self) -> float:
        """What the tolerance bounds."""
        return self.figures.error if self.request.hard else self.figures.imbalance

    @property
    def is_within_tolerance(self) -> bool:
        return self.miss <= self.tolerance

    @property
    def meets_target(self) -> bool:
        return self.is_within_tolerance and self._is_cost_settled()

    @cached_property
    def is_solved(self) -> bool:
        """Whether more epochs at this penalty would change nothing that matters."""
        last = self.state.records[-1]
        if not last["accepted"]:
            return False
        if self.size.pilot or self.state.mismatch < 1:
            return self.figures.residual <= ROUGH_RESIDUAL
        hilbert = self.request.settings.hilbert_tolerance
        if hilbert is not None:
            return last["hilbert_phi_hat"] is not None and max(last["hilbert_phi_hat"], last["hilbert_phi"]) <= hilbert
        if not self.request.hard:
            return self._is_close(last) and self._is_cost_settled()
        return self.meets_target or self._is_balanced() or self._is_flat()

    @cached_property
    def is_stuck(self) -> bool:
        patience = PLAIN_PATIENCE if self.request.settings.acceleration == "none" else PATIENCE
        return self._epochs_without_headway() > patience or self.state.iteration.rejections > MOST_REJECTIONS

    @cached_property
    def remainder(self) -> float:
        """The error that the figures' correction leaves."""
        figures = self.figures
        gap = GAP_OF_RESIDUAL * self.request.lam * figures.residual**2
        accepted = _accepted(self.state.phase_records)
        if len(accepted) > 1:  # the dual's last gain, summed as a geometric series
            before = accepted[-2]
            fall = min(figures.residual / max(before["residual"], TINY), 1.0)
            ratio = min(fall**2, SLOWEST_GAINS)
            gap = max(gap, abs(figures.dual - before["dual"]) * ratio / (1 - ratio))
        return gap + figures.doubt / 2

    @property
    def step_change(self) -> float | None:
        """What shorter steps have just done to a hard target's cost: the change of the dual, at the same S(t1)."""
        pair = self._across_shortening()
        if pair is None:
            return None
        before, after = pair
        return float(after["dual"] - before["dual"])

    @property
    def density_change(self) -> float:
        """Likewise, the least that they have done to ρ(t1), as a total variation."""
        pair = self._across_shortening()
        if pair is None:
            return 0.0
        before, after = pair
        return float(after["terminal_error"] - before["terminal_error"])

    @property
    def leak(self) -> float:
        return next((record.get("leak", 0.0) for record in reversed(self.state.records) if record["accepted"]), 0.0)

    @property
    def is_leaking(self) -> bool:
        """Whether the density meets a grid's open ends. An unsolved phase may yet draw it back."""
        if self.state.tally.refinements >= MOST_GRIDS:
            return False
        if self.is_solved or self.is_stuck:
            return self.leak > LEAK
        # The routes place a frame that holds them all far better than they guess its multiplier.
        holds_all_routes = self.size.robustness > Robustness.FRAGILE
        is_rough_guess = len(self.state.phase_records) == 1 and self.figures.residual > ROUGH_RESIDUAL
        return self.leak > LEAK_AT_ONCE and not (holds_all_routes and is_rough_guess)

    @property
    def may_ripple(self) -> bool:
        return self.size.robustness < Robustness.SAFE

    @cached_property
    def undershoots(self) -> bool:
        """Whether ρ goes negative enough to blame the nodes, or time steps that are ours to change."""
        may_add_steps = self.request.settings.steps is None and not self.size.pilot
        if not (self.may_ripple or may_add_steps):
            return False
        if self.state.mismatch < 1 or self.state.tally.refinements >= MOST_GRIDS:
            return False
        is_rough = not self.is_stuck and self.figures.residual >= ROUGH_RESIDUAL
        if is_rough and self.size.robustness in (Robustness.FAIR, Robustness.STURDY):
            return False  # a rough first multiplier bunches the mass, and the recursion spreads it again
        records = self.state.phase_records
        counted = records if self.may_ripple else _accepted(records)  # ripples also get steps rejected
        streak = list(itertools.takewhile(self._is_distorted, reversed(counted)))
        return len(streak) > NEGATIVE_EPOCHS or self.figures.negative > NEGATIVE_AT_ONCE

    def _is_balanced(self) -> bool:
        """Whether the error that is left is the penalty's, and not the unfinished recursion's."""
        share = BALANCE_SHARE
        if self.figures.error < DRAFT_TOLERANCE:
            # The last of the imbalance can be slow, and hide the penalty's part. So the share doubles by then.
            slowness = min(len(self.state.phase_records) / SLOW_EPOCHS, 1)
            share *= max(2 * slowness, 1)
        return self.figures.imbalance <= min(PHASE_IMBALANCE, share * self.figures.error)

    def _is_flat(self) -> bool:
        """Where no control acts, S drifts on long after the error has settled."""
        recent = self.state.phase_records[-SLOW_EPOCHS:]
        errors = [record["terminal_error"] for record in _accepted(recent)]
        is_far = min(errors, default=0) > DRAFT_TOLERANCE
        return len(recent) == SLOW_EPOCHS and is_far and min(errors) > UNCHANGED * max(errors)

    def _is_close(self, record: Epoch) -> bool:
        if self.request.hard:
            return bool(record["terminal_error"] <= self.tolerance)
        return bool(record["imbalance"] <= BALANCE_SHARE * self.tolerance)

    def _is_cost_settled(self) -> bool:
        if self.size.draft:
            return True
        close_epochs = sum(map(self._is_close, _accepted(self.state.climb_records)))
        share = SOURCE_SHARE + close_epochs / SLOW_EPOCHS  # the last of the error can be costly
        allowed = share * self.request.allowed_error(self.size, self.figures.cost)
        is_near = self._is_provisional() or abs(self.figures.correction) <= MOST_CORRECTION * allowed
        return is_near and self.remainder <= allowed

    def _is_provisional(self) -> bool:
        """The first mesh that counts cannot be the last, since an error estimate takes two."""
        state = self.state
        settings = self.request.settings
        mesh = state.tally.refinements
        if settings.plain or self.size.chosen or Action.REFINE in state.findings.exhausted or state.tally.retreats:
            return False
        if state.coarser and state.coarser["mesh"] == mesh:
            return False
        layout = self.size.errors.layout
        is_new = all(level.get("layout") != layout and level["outcome"] != Outcome.DONE for level in state.levels[-1:])
        if is_new and settings.steps is None:  # its error in time is yet to be measured
            return True
        return all(level["outcome"] in Stopover or level.get("mesh") == mesh for level in state.levels)

    def _epochs_without_headway(self) -> int:
        residual = math.inf
        dual = -math.inf
        idle = 0
        for record in self.state.phase_records:
            idle += 1
            if not record["accepted"]:
                continue
            rise = HEADWAY_DUAL * (abs(record["cost"]) + self.request.lam)
            if record["residual"] < HEADWAY * residual or record["dual"] > dual + rise:
                residual = record["residual"]
                dual = record["dual"]
                idle = 0
        return idle

    def _across_shortening(self) -> tuple[Epoch, Epoch] | None:
        """The best epoch on the longer steps, and the first on the shorter, which swept the same multiplier."""
        state = self.state
        if not (self.request.hard and state.climbs_on_shorter_steps):
            return None
        before = _accepted(state.records[: state.climb_began])
        after = _accepted(state.climb_records[:1])
        return (before[-1], after[0]) if before and after else None

    def _is_distorted(self, record: Epoch) -> bool:
        if "failure" in record:
            return True
        harmless = max(self.size.errors.ripples * self.tolerance, NEGATIVE_OF_ERROR * record["terminal_error"])
        return bool(record["negative_mass"] > harmless)


def _accepted(records: list[Epoch]) -> list[Epoch]:
    return [record for record in records if record["accepted"]]
