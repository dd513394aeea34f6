"""The table of rules, on made-up evidence."""

import dataclasses
import itertools

import pytest
from helpers import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st
from made_up import AGREES, DISAGREES, FAILED, compared, epoch, evidence, improving, level, pair, phases, unsolved

from fem_memhorn.recursion.discretisation import Challenge, ErrorModel, Robustness
from fem_memhorn.supervision.rules import AFTER_FLIGHT, BEFORE_FLIGHT, OUT_OF_TIME, WITHIN_GRID, decide
from fem_memhorn.supervision.terms import Action, Outcome, Status

STUCK = [unsolved(0.1, residual=0.1), *[FAILED] * 7]  # near an answer
LOST = [unsolved(), *[FAILED] * 7]  # far from any
STALLING = phases(0.5, 0.42)
MOVING = {"is_partial": True, "robustness": Robustness.FAIR}
DELICATE, STILL = MOVING | {"robustness": Robustness.FRAGILE}, MOVING | {"robustness": Robustness.STURDY}
LOST_TWICE = [level("draft") | {"lost": True}] * 2
BETTER, NO_BETTER = Challenge(0.1, 0, 0, {}), Challenge(1e-5, 0, 0, {})
DEAR, VAST = MOVING | {"unknowns": 100_000}, MOVING | {"unknowns": 500_000}
SAME_NODES = [level(steps=10) | {"mesh": 0, "unknowns": 100_000}]
ESTIMATED = [found | {"unknowns": 125_000, "cost_error_estimate": 0.02} for found in pair(1.02)]
SWITCHING = {"errors": ErrorModel(is_bang_bang=True)}
BANG_BANG = [found | {"unknowns": 125_000, "cost_error_estimate": 0.03} for found in pair(1.015, in_time=0.012)]
TIMED = [Action.SHORTEN_STEPS]
PLAIN = {"acceleration": "none", "hilbert_tolerance": 0.01}

# For each row of the table, by its reason, evidence that must lead to it.
CASES = {
    "max_seconds": {
        "within a phase": evidence(unsolved(), is_late=True),
        "between grids": evidence(epoch(), is_late=True),
    },
    "interrupted": {
        "within a phase": evidence(unsolved(), is_signalled=True),
        "between phases": evidence(taken=[Action.REFINE], is_signalled=True),
    },
    "max_epochs": {"at the limit": evidence(unsolved(), settings={"max_epochs": 1})},
    "the phase is not solved": {
        "no epoch yet": evidence(),
        "far from balance": evidence(unsolved()),
        "too rough to compare with other phases": evidence(epoch(0.5, imbalance=0.05)),
        "after a rejected step": evidence(unsolved(), FAILED),
        "much cost left to pay": evidence(unsolved(0.004, remaining=0.02), levels=pair()),
        "the dual still gains": evidence(epoch(dual=0.99), epoch(imbalance=0.001), levels=pair()),
        "a small leak may yet heal": evidence(unsolved(leak=0.01), size=MOVING),
        "ripples from a rough first multiplier": evidence(unsolved(negative_mass=0.1), size=STILL),
        "one overshoot": evidence(unsolved(negative_mass=0.02)),
        "negative mass on the user's steps": evidence(unsolved(negative_mass=0.1), settings={"steps": 20}),
        "only the dual gains": evidence(*[unsolved(0.03, dual=k / 10) for k in range(40)]),
        "the plain step is given longer": evidence(*[unsolved(0.03)] * 40, settings={"acceleration": "none"}),
        "the Hilbert test fails": evidence(epoch(hilbert_phi=0.02), settings=PLAIN),
    },
    "the frame has lost the density": {
        "the first sweep fails": evidence(FAILED, size=STILL),
        "a cost below the least of its terms": evidence(epoch(cost=-3.0), size=STILL, traits={"least_cost": 0.0}),
        "a large leak from a frame for one mode": evidence(unsolved(leak=0.1), size=DELICATE),
        "leaking a third time": evidence(epoch(leak=0.01), size=MOVING, levels=LOST_TWICE),
    },
    "the eased problem is solved": {"roughly": evidence(unsolved(residual=0.3), mismatch=0.5)},
    "the error is still falling": {
        "the first penalty": evidence(epoch(0.3)),
        "the error is flat though S drifts on": evidence(*improving(12, 0.3)),
        "half of a small error is slow to balance": evidence(*improving(12, 0.02, imbalance=0.01)),
        "slow, but speeding up": evidence(epoch(0.8), lower=phases(0.9, 0.88)),
        "too soon to say that nothing arrives": evidence(epoch(0.99), lower=phases(0.99, 0.99)),
    },
    "the steps are too long": {
        "much negative mass": evidence(unsolved(negative_mass=0.1)),
        "lasting negative mass": evidence(*improving(5, 0.5, negative_mass=0.02)),
        "the first sweep fails": evidence(FAILED),
        "and there is no safer frame": evidence(FAILED, size=STILL, is_safest=True),
    },
    "there is no headway": {
        "every step is rejected": evidence(*LOST),
        "the first sweep fails on the user's steps": evidence(FAILED, settings={"steps": 20}),
    },
    "no mass arrives": {"under any penalty": evidence(epoch(0.99), lower=phases(*[0.99] * 5))},
    "the inputs are saturated": {"two rises gain nothing": evidence(epoch(0.5), lower=phases(0.5, 0.5), limited=True)},
    "the density meets the edge of the frame": {
        "once solved": evidence(epoch(leak=0.01), size=MOVING),
        "a large leak that outlasts the guess": evidence(*improving(2, 0.5, leak=0.1), size=MOVING),
    },
    "the density has ripples": {
        "on a frame for one mode": evidence(unsolved(negative_mass=0.1), size=DELICATE),
        "on a safer one, once roughly solved": evidence(unsolved(negative_mass=0.1, residual=0.3), size=STILL),
    },
    "a better route lies beyond the frame": {
        "that saves much": evidence(epoch(), levels=pair(), size=MOVING, challenge=BETTER),
    },
    "the cost has settled within the frame": {
        "two frames agree": evidence(epoch(), levels=pair(), size=MOVING),
        "a sweep on fewer nodes agrees": compared(evidence(epoch(), levels=SAME_NODES, size=DEAR), 1e-4),
    },
    "the cost has settled": {
        "and nothing beyond is better": evidence(epoch(), levels=pair(), size=MOVING, challenge=NO_BETTER),
        "or no frame can hold it": evidence(epoch(), levels=pair(), size=MOVING, challenge=BETTER, is_widest=True),
        "two grids agree": evidence(epoch(), levels=pair(1.002)),
        "well enough for a problem with edges": evidence(epoch(), levels=pair(1.004), traits={"smooth": False}),
        "on the user's steps": evidence(epoch(), levels=[level()], settings={"steps": 20}),
        "at the last epoch allowed": evidence(epoch(), levels=pair(), settings={"max_epochs": 1}),
        "a new layout, after no error in time": evidence(epoch(), levels=pair(), size={"errors": ErrorModel(layout=1)}),
        "the user chose the grid": evidence(epoch(), size={"chosen": True}),
        "the same miss twice": evidence(epoch(0.4), lower=STALLING, levels=[level("unreachable", error=0.41)]),
        "a miss after a retreat": evidence(epoch(0.4), taken=[Action.RETREAT]),
        "the Hilbert test passes": evidence(epoch(), settings=PLAIN),
    },
    "the particles disagree": {"and there is a finer grid": evidence(epoch(), flown=DISAGREES)},
    "the error in time is in doubt": {
        "one grid alone": evidence(epoch()),
        "a new layout": evidence(epoch(), levels=pair(in_time=0.002), size={"errors": ErrorModel(layout=1)}),
        "it is the larger part": evidence(epoch(), levels=pair(in_time=0.01), taken=TIMED),
        "there is no finer mesh": evidence(epoch(), levels=pair(1.005, in_time=0.004), is_finest=True),
    },
    "a finer grid would be dear": {"with four states": evidence(epoch(), levels=SAME_NODES, size=DEAR)},
    "the cost has not settled": {
        "a rough pilot": evidence(unsolved(residual=0.3), size={"pilot": True}, levels=[]),
        "a rough draft": evidence(unsolved(0.03, remaining=1), size={"draft": True}),
        "one grid alone, on the user's steps": evidence(epoch(), settings={"steps": 20}),
        "the cost left is dear to remove": evidence(*improving(12, 0.004, remaining=0.02), levels=pair()),
        "a soft target is missed": evidence(epoch(0.4), soft=True, levels=pair(1.02)),
        "a sweep on fewer nodes differs": compared(evidence(epoch(), levels=SAME_NODES, size=DEAR), 0.05),
        "the finest grid might do": evidence(epoch(), levels=ESTIMATED, size=VAST | {"room": 1000}),
        "two grids differ": evidence(epoch(), levels=pair(1.004)),
        "a first grid just short of a loose tolerance": evidence(
            epoch(0.025, imbalance=0.025), levels=[level("pilot")], settings={"tolerance": 0.02, "steps": 20}
        ),
        "a tight tolerance": evidence(epoch(), levels=pair(1.002), settings={"cost_tolerance": 1e-4}),
        "the miss shrinks": evidence(epoch(0.4), lower=STALLING, levels=[level("unreachable", error=0.5)]),
        "the penalties run out": evidence(epoch(0.02), lower=phases(*[0.8**k for k in range(13)])),
        "stuck near an answer": evidence(*STUCK),
        "no headway for long": evidence(*[unsolved(0.03, residual=0.1)] * 32),
        "lost a second time": evidence(*LOST, taken=[Action.MATCH_CHANNELS]),
        "lost with matched channels": evidence(*LOST, matched=True),
        "more steps did not help": evidence(unsolved(negative_mass=0.1), taken=[Action.ADD_STEPS] * 5),
    },
    "there is no finer frame": {
        "that would meet the default tolerance": evidence(epoch(), levels=ESTIMATED, size=VAST | {"room": 1.5}),
        "nor would more steps": evidence(epoch(), levels=BANG_BANG, size=VAST | SWITCHING | {"room": 1000}),
        "by the settings": evidence(epoch(), levels=pair(1.02), size=MOVING, is_finest=True),
    },
    "there is no finer grid": {
        "by the settings": evidence(epoch(), levels=pair(1.02), is_finest=True),
        "a frame that keeps leaking": evidence(
            epoch(leak=0.01), levels=pair(), size=MOVING, is_finest=True, challenge=NO_BETTER
        ),
        "stuck on three in a row": evidence(*STUCK, levels=[level("stuck")] * 2),
    },
    "no grid resolves this penalty": {
        "doubted": evidence(epoch(0.4), lower=STALLING, flown=DISAGREES, is_finest=True),
        "doubted after two retreats": evidence(epoch(0.4), lower=STALLING, flown=DISAGREES, taken=[Action.RETREAT] * 2),
        "stuck": evidence(*STUCK, lower=phases(0.5), flown=AGREES, is_finest=True),
    },
    "stalled": {"though the particles agree": evidence(*STUCK, flown=AGREES, is_finest=True)},
    "particles_disagree": {
        "on the finest grid": evidence(epoch(), flown=DISAGREES, is_finest=True),
        "no lower penalty is left": evidence(epoch(0.4), flown=DISAGREES, taken=[Action.RETREAT] * 4),
    },
    "target_not_reached": {
        "the error stalls": evidence(epoch(0.4), lower=STALLING, flown=AGREES),
        "the Hilbert test passed too early": evidence(epoch(0.1), settings=PLAIN, flown=AGREES),
    },
    "unresolved": {
        "the grids ran out": evidence(epoch(), levels=pair(1.2), flown=AGREES, is_finest=True),
        "a far better route is out of reach": evidence(
            epoch(), levels=pair(), size=MOVING, challenge=BETTER, is_widest=True, flown=AGREES
        ),
    },
    "converged": {
        "a miss of the cost's tolerance": evidence(epoch(), levels=pair(1.02), flown=AGREES, is_finest=True),
        "a rough cost was asked for": evidence(
            epoch(), levels=pair(1.2), flown=AGREES, settings={"cost_tolerance": 0.5}
        ),
        "a hard target": evidence(epoch(), flown=AGREES),
        "a soft target": evidence(epoch(0.4), soft=True, flown=AGREES),
        "stuck within the tolerance": evidence(unsolved(0.004, remaining=1), *[FAILED] * 7, flown=AGREES),
        "soft, and stuck within it": evidence(unsolved(0.004), *[FAILED] * 7, soft=True, flown=AGREES),
    },
}


def test_every_row_has_its_cases():
    rules = [OUT_OF_TIME, *itertools.chain(*WITHIN_GRID.values()), *BEFORE_FLIGHT, *AFTER_FLIGHT]
    assert set(CASES) == {rule.reason for rule in rules}
    assert set(WITHIN_GRID) == set(Outcome) and set(Status) <= set(CASES)


def test_the_diagram_has_every_outcome_and_every_action():
    page = (ROOT / "docs" / "architecture.md").read_text()
    assert [term.name for term in [*Outcome, *Action] if term.name not in page] == []


@pytest.mark.parametrize(("reason", "name"), [(reason, name) for reason in CASES for name in CASES[reason]])
def test_the_evidence_leads_to_its_row(reason, name):
    assert decide(CASES[reason][name])[1] == reason


@pytest.mark.parametrize(("lower", "factor"), [([], 4), (phases(0.4), 4), (phases(0.6), 10)])
def test_the_penalty_rises_faster_once_the_error_falls_in_step(lower, factor):
    assert evidence(epoch(0.3), lower=lower).penalties.next_penalty == 100 * factor


@pytest.mark.parametrize(("errors", "penalty"), [((0.9, 0.41, 0.405), 2), ((0.9, 0.7, 0.5), 3)])
def test_a_retreat_goes_to_the_lowest_penalty_that_does_nearly_as_well(errors, penalty):
    assert evidence(epoch(0.4), lower=phases(*errors)).penalties.fallback.penalty == penalty


@pytest.mark.parametrize(("error", "penalty"), [(0.4, 2), (0.001, 100)])
def test_only_a_miss_enters_the_next_grid_at_the_penalty_before(error, penalty):
    found = evidence(epoch(error), lower=STALLING)
    assert found.penalties.first_on_next_grid(found.outcome).penalty == penalty


def test_the_cost_is_extrapolated():
    assert evidence(epoch(cost=2.0), levels=pair(2.06, in_time=0.01)).cost == pytest.approx(2 - 0.06 / 3 - 0.01)


@pytest.mark.parametrize(("change", "steps", "drops"), [(1e-5, 17, True), (1e-3, 17, False), (1e-5, 10, False)])
def test_added_steps_are_dropped_only_if_they_surely_made_no_difference(change, steps, drops):
    found = evidence(epoch(), levels=[level(cost=1 + change, steps=steps) | {"mesh": 0}])
    assert found.accuracy.may_drop_steps(found.phase) == drops


def test_with_the_users_steps_there_is_no_estimate():
    assert evidence(epoch(), levels=[level()], settings={"steps": 20}).level["cost_error_estimate"] is None


def test_the_error_in_time_is_measured_before_the_recursion_goes_on():
    found = evidence(epoch(dual=0.9))
    found.state.begin_phase(Action.SHORTEN_STEPS, "made up")
    found.state.records += [epoch(dual=0.93), epoch(dual=1.0)]
    assert found.phase.step_change == pytest.approx(0.03)


@pytest.mark.parametrize(
    ("misses", "error", "settings", "cause"),
    [
        ((0.41, 0.4), 0.4, {}, "stalled"),
        ((0.41, 0.4), 0.42, {}, "stalled"),  # and a lower penalty does nearly as well
        ((), 0.99, {}, "stalled"),
        ((0.5, 0.4), 0.4, {}, "unresolved"),
        ((0.4,), 0.4, {}, "unresolved"),
        ((0.1, 0.1), 0.4, {}, "unresolved"),
        ((), 0.4, PLAIN, "hilbert_tolerance"),
    ],
)
def test_only_grids_that_agree_blame_the_problem(misses, error, settings, cause):
    levels = [level("unreachable", error=miss) for miss in misses]
    assert evidence(epoch(error), levels=levels, settings=settings).miss_cause == cause


errors = st.sampled_from([0.001, 0.004, 0.03, 0.4, 0.42, 0.99])
epochs = st.just(FAILED) | st.builds(
    epoch,
    errors,
    residual=errors,
    imbalance=st.sampled_from([0.0001, 0.004, 0.5]),
    negative_mass=st.sampled_from([0, 0, 0.02, 0.1]),
    leak=st.sampled_from([0, 0, 0.01]),
    remaining=st.sampled_from([0, 1]),
)
runs = st.lists(st.tuples(epochs, st.sampled_from([1, 8, 35])), max_size=3)
surroundings = st.fixed_dictionaries(
    {
        "levels": st.lists(st.builds(level, st.sampled_from(["pilot", "done", "stuck", "unreachable"])), max_size=3),
        "lower": st.lists(errors, max_size=6).map(lambda found: phases(*found)),
        "taken": st.lists(st.sampled_from([Action.RETREAT, Action.ADD_STEPS, Action.MATCH_CHANNELS]), max_size=6),
        "mismatch": st.sampled_from([1.0, 1.0, 0.5]),
        "soft": st.booleans(),
        "matched": st.booleans(),
        "size": st.sampled_from([{}, MOVING, DELICATE, STILL, {"pilot": True}, {"draft": True}, {"chosen": True}]),
        "settings": st.sampled_from([{}, PLAIN, {"steps": 20}, {"max_epochs": 8}]),
        "is_finest": st.booleans(),
        "is_safest": st.booleans(),
        "challenge": st.sampled_from([None, BETTER, NO_BETTER]),
        "is_signalled": st.booleans(),
    }
)


@settings(max_examples=300)
@given(runs, surroundings)
def test_some_rule_always_applies_and_success_needs_the_particles(runs, surroundings):
    unflown = evidence(*[record for record, count in runs for _ in range(count)], **surroundings)
    findings = unflown.state.findings
    findings.challenge = findings.challenge if unflown.figures else None
    for flown in (None, AGREES, DISAGREES) if unflown.figures else (None,):
        findings.flown = flown
        found = dataclasses.replace(unflown)
        action, reason, _ = decide(found)
        if reason in ("converged", "target_not_reached"):
            assert flown is AGREES and found.state.mismatch == 1
        if reason == "converged" and found.request.hard:
            assert found.figures.error <= found.request.settings.tolerance
        # Each of these would make the supervisor go round for ever.
        assert not (action is Action.FLY and flown)
        assert action not in findings.exhausted
        assert not (action is Action.CHALLENGE and findings.challenge)
        if action is Action.FLY and found.size.is_partial and found.outcome == "done":
            assert findings.challenge and not found.is_beaten
        assert not (action is Action.GO_ON and (found.is_signalled or found.is_out_of_epochs))
