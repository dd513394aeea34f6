"""The evidence on one phase: a run of epochs at one penalty, on one grid."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

from fem_memhorn.recursion.discretisation import Robustness, Size
from fem_memhorn.recursion.iteration import Epoch
from fem_memhorn.recursion.objective import Figures
from fem_memhorn.supervision import thresholds as limit
from fem_memhorn.supervision.state import Action, Phase, Request, State


@dataclass
class PhaseEvidence:
    """Plain facts about the best iterate, whose figures are given, and about the epochs that led to it."""

    request: Request
    size: Size
    state: State
    figures: Figures
    is_finest: bool = False

    @cached_property
    def tolerance(self) -> float:
        asked = self.request.settings.tolerance
        if self.size.draft:
            return max(asked, limit.DRAFT_TOLERANCE)
        eased = min(max(limit.PROVISIONAL_TOLERANCE, limit.PROVISIONAL_EASE * asked), limit.DRAFT_TOLERANCE)
        return max(asked, eased) if self._is_provisional() else asked

    @cached_property
    def remainder(self) -> float:
        """The error that the figures' correction leaves."""
        figures = self.figures
        gap = limit.GAP_OF_RESIDUAL * self.request.lam * figures.residual**2
        accepted = [record for record in self.state.epochs_since_change() if record["accepted"]]
        if len(accepted) > 1:  # the dual's last gain, summed as a geometric series
            ratio = min((figures.residual / max(accepted[-2]["residual"], 1e-300)) ** 2, limit.SLOWEST_GAINS)
            gap = max(gap, abs(figures.dual - accepted[-2]["dual"]) * ratio / (1 - ratio))
        return gap + figures.doubt / 2

    @property
    def step_change(self) -> float | None:
        """What shorter steps have just done to a hard target's cost: the change of the dual, at the same S(t1)."""
        pair = self._across_step_rise()
        return None if pair is None else float(pair[1]["dual"] - pair[0]["dual"])

    @property
    def density_change(self) -> float:
        """Likewise, the least that they have done to ρ(t1), as a total variation."""
        pair = self._across_step_rise()
        return 0.0 if pair is None else float(pair[1]["terminal_error"] - pair[0]["terminal_error"])

    @property
    def leak(self) -> float:
        return next((record.get("leak", 0.0) for record in reversed(self.state.records) if record["accepted"]), 0.0)

    @property
    def is_astray(self) -> bool:
        """Whether the density meets a grid's open ends. An unsolved phase may yet draw it back."""
        if self.state.count(Action.REFINE) >= limit.MOST_GRIDS:
            return False
        if self.is_solved or self.is_stuck:
            return self.leak > limit.LEAK
        # The routes place a frame that holds them all far better than they guess its multiplier.
        is_guess = self.size.robustness > Robustness.FRAGILE and len(self.state.epochs_since_change()) == 1
        return self.leak > limit.LEAK_AT_ONCE and not (is_guess and self.figures.residual > limit.ROUGH_RESIDUAL)

    @property
    def miss(self) -> float:
        """What the tolerance bounds."""
        return self.figures.error if self.request.hard else self.figures.imbalance

    @property
    def is_within_tolerance(self) -> bool:
        return self.miss <= self.tolerance

    @cached_property
    def is_solved(self) -> bool:
        """Whether more epochs at this penalty would change nothing that matters."""
        figures, last = self.figures, self.state.records[-1]
        if not last["accepted"]:
            return False
        if self.size.pilot or self.state.mismatch < 1:
            return figures.residual <= limit.ROUGH_RESIDUAL
        if (hilbert := self.request.settings.hilbert_tolerance) is not None:
            return last["hilbert_phi_hat"] is not None and max(last["hilbert_phi_hat"], last["hilbert_phi"]) <= hilbert
        if not self.request.hard:
            return self._is_close(last) and self._is_cost_settled()
        share = limit.BALANCE_SHARE
        if figures.error < limit.DRAFT_TOLERANCE:  # the last of the imbalance can be slow, and hide the penalty's part
            spent = len(self.state.epochs_since_change())
            share = min(share * max(spent / limit.PATIENT_EPOCHS, 1), limit.MOST_BALANCE_SHARE)
        is_balanced = figures.imbalance <= min(limit.PHASE_IMBALANCE, share * figures.error)
        return self.meets_target or is_balanced or self._is_flat()

    @property
    def meets_target(self) -> bool:
        return self.is_within_tolerance and self._is_cost_settled()

    @cached_property
    def is_stuck(self) -> bool:
        residual, dual, idle = math.inf, -math.inf, 0
        for record in self.state.epochs_since_change():
            idle += 1
            if not record["accepted"]:
                continue
            rise = limit.HEADWAY_DUAL * (abs(record["cost"]) + self.request.lam)
            if record["residual"] < limit.HEADWAY_RESIDUAL * residual or record["dual"] > dual + rise:
                residual, dual, idle = record["residual"], record["dual"], 0
        patience = limit.PLAIN_PATIENCE if self.request.settings.acceleration == "none" else limit.PATIENCE
        return idle > patience or self.state.iteration.rejections > limit.MOST_REJECTIONS

    @property
    def may_ripple(self) -> bool:
        return self.size.robustness < Robustness.SAFE

    @cached_property
    def undershoots(self) -> bool:
        """Whether ρ goes negative enough to blame the nodes, or time steps that are ours to change."""
        is_ours = self.may_ripple or (self.request.settings.steps is None and not self.size.pilot)
        if not is_ours or self.state.mismatch < 1 or self.state.count(Action.REFINE) >= limit.MOST_GRIDS:
            return False
        is_rough = not self.is_stuck and self.figures.residual >= limit.ROUGH_RESIDUAL
        if is_rough and self.size.robustness in (Robustness.FAIR, Robustness.STURDY):
            return False  # a rough first multiplier bunches the mass, and the recursion spreads it again
        # Ripples also get steps rejected.
        counted = [record for record in self.state.epochs_since_change() if record["accepted"] or self.may_ripple]
        streak = len(list(itertools.takewhile(self._is_distorted, reversed(counted))))
        return streak > limit.NEGATIVE_EPOCHS or self.figures.negative > limit.NEGATIVE_AT_ONCE

    @cached_property
    def phases(self) -> list[Phase]:
        """The results for lower penalties, then this one."""
        figures, state = self.figures, self.state
        lower = [phase for phase in state.phases if phase.penalty < state.penalty]
        this = Phase(state.penalty, figures.cost, figures.error, figures.divergence, self.size.unknowns)
        this.multiplier = state.iteration.multiplier
        return [*lower, this]

    @property
    def nothing_arrives(self) -> bool:
        return len(self.phases) >= limit.UNMOVED_PHASES and self.figures.error > limit.UNMOVED

    @property
    def is_saturated(self) -> bool:
        """Whether limited inputs already give their all. A higher penalty then only steepens S, past any grid."""
        errors = [phase.terminal_error for phase in self.phases[-3:]]
        is_flat = len(errors) == 3 and errors[-1] > limit.SATURATED * errors[0]
        return self.request.limited and is_flat and limit.DRAFT_TOLERANCE < errors[-1] <= limit.UNMOVED

    @property
    def has_stalled(self) -> bool:
        """Whether higher penalties have stopped lowering the error.

        A target that is costly but reachable also gives slow progress at first, but each rise of
        the penalty then gains more than the last.
        """
        phases = self.phases
        is_hopeless = (
            self.nothing_arrives or self.is_saturated or self.figures.error > self.request.traits.hopeless_from
        )
        if is_hopeless or len(phases) >= limit.MOST_PHASES:
            return True
        if len(phases) < 3 or phases[-2].multiplier is None or self.figures.error > limit.UNMOVED:
            return False
        first, middle, last = phases[-3:]
        gain_before = first.divergence - middle.divergence
        is_slowing = middle.divergence - last.divergence <= gain_before
        return is_slowing and last.terminal_error > limit.STALLED * middle.terminal_error

    @property
    def next_penalty(self) -> float:
        error, phases = self.figures.error, self.phases
        is_falling = len(phases) > 1 and error < limit.FALLING * phases[-2].terminal_error
        return self.state.penalty * (limit.LARGE_RISE if is_falling else limit.SMALL_RISE)

    def _across_step_rise(self) -> tuple[Epoch, Epoch] | None:
        state = self.state
        moves = [d for d in state.decisions if d["action"] != Action.RAISE_PENALTY]
        if not (self.request.hard and moves and moves[-1]["action"] == Action.SHORTEN_STEPS):
            return None
        epoch = moves[-1]["epoch"]
        before = [record for record in state.records[:epoch] if record["accepted"]]
        after = [record for record in state.records[epoch : epoch + 1] if record["accepted"]]
        return (before[-1], after[0]) if before and after else None

    def _is_close(self, record: Epoch) -> bool:
        if self.request.hard:
            return bool(record["terminal_error"] <= self.tolerance)
        return bool(record["imbalance"] <= limit.BALANCE_SHARE * self.tolerance)

    def _is_cost_settled(self) -> bool:
        if self.size.draft:
            return True
        on_grid = self.state.epochs_since_change(ignoring=Action.RAISE_PENALTY)
        spent = sum(record["accepted"] and self._is_close(record) for record in on_grid)
        allowed = self.request.allowed_error(self.size, self.figures.cost)
        allowed *= limit.COST_SHARE + spent / limit.EASING_EPOCHS
        is_near = self._is_provisional() or abs(self.figures.correction) <= limit.MOST_CORRECTION * allowed
        return is_near and self.remainder <= allowed

    def _is_provisional(self) -> bool:
        """The first mesh that counts cannot be the last, since an error estimate takes two."""
        settings, mesh = self.request.settings, self.state.count(Action.REFINE)
        if settings.plain or self.size.chosen or self.is_finest or self.state.count(Action.RETREAT):
            return False
        if self.state.coarser and self.state.coarser["mesh"] == mesh:
            return False
        layout, last = self.size.errors.layout, self.state.levels[-1:]
        is_new = all(level.get("layout") != layout and level["outcome"] != "done" for level in last)
        if is_new and settings.steps is None:  # its error in time is yet to be measured
            return True
        return all(level["outcome"] in ("pilot", "draft") or level.get("mesh") == mesh for level in self.state.levels)

    def _is_flat(self) -> bool:
        recent = self.state.epochs_since_change()[-limit.FLAT_EPOCHS :]
        errors = [record["terminal_error"] for record in recent if record["accepted"]]
        is_far = min(errors, default=0) > limit.DRAFT_TOLERANCE
        return len(recent) == limit.FLAT_EPOCHS and is_far and max(errors) < limit.FLAT_SPREAD * min(errors)

    def _is_distorted(self, record: Epoch) -> bool:
        if "failure" in record:
            return True
        harmless = max(self.size.errors.ripples * self.tolerance, limit.NEGATIVE_OF_ERROR * record["terminal_error"])
        return bool(record["negative_mass"] > harmless)
