"""Algorithm 1 on a walk, against the primal problem solved directly."""

import copy
import itertools

import numpy as np
import pytest
from helpers import ROOT
from markov import INITIAL, KERNEL, LAM, MeanAtLeast, Walk, X, bump, density
from scipy.optimize import brentq, minimize
from scipy.sparse import csr_array
from scipy.special import rel_entr, softmax

from fem_memhorn.errors import SweepFailed
from fem_memhorn.recursion.acceleration import Anderson
from fem_memhorn.recursion.iteration import Secants
from fem_memhorn.recursion.objective import Objective

TARGET = bump(0.5)


def bridge_cost(start, end):
    """By scaling the rows and the columns of the joint law in turn."""
    prior = start[:, None] * KERNEL
    joint = prior.copy()
    for _ in range(3000):
        joint *= end / joint.sum(0)
        joint *= (start / joint.sum(1))[:, None]
    return LAM * rel_entr(joint, prior).sum()


def outcome(kernel):
    """The effort, and the masses at the end."""
    return LAM * INITIAL @ rel_entr(kernel, KERNEL).sum(1), INITIAL @ kernel


def best_under_a_penalty(penalty):
    """By descent over all kernels."""

    def total(logits):
        kernel = softmax(logits.reshape(KERNEL.shape), axis=1)
        effort, end = outcome(kernel)
        slopes = INITIAL[:, None] * (LAM * np.log(kernel / KERNEL) + penalty * np.log(end / TARGET))
        slopes -= (kernel * slopes).sum(1, keepdims=True)
        return effort + penalty * rel_entr(end, TARGET).sum(), (kernel * slopes).ravel()

    found = minimize(total, np.zeros(KERNEL.size), jac=True, method="L-BFGS-B", options={"ftol": 1e-13, "gtol": 1e-9})
    return outcome(softmax(found.x.reshape(KERNEL.shape), axis=1))


def best_within_a_bound(bound):
    """With the cost x² at the end, at the lowest price on x that brings its mean up to the bound."""

    def at(price):
        return outcome(softmax(np.log(KERNEL) + (price * X - X**2) / LAM, axis=1))

    return at(0 if at(0)[1] @ X > bound else brentq(lambda price: at(price)[1] @ X - bound, 0, 10))


def no_density(cost=0.0):
    return density(0, np.ones(1), marginal=csr_array(np.ones((1, len(X)))), fixed=-cost)


def test_a_hard_target_costs_what_the_bridge_does_and_secants_get_there_sooner():
    walk = Walk([density(0, TARGET)])
    plain, many = walk.solve(plain=True)
    accelerated, few = walk.solve()
    assert [plain.cost, plain.dual, accelerated.cost] == pytest.approx([bridge_cost(INITIAL, TARGET)] * 3, rel=1e-7)
    assert accelerated.error < 1e-8 and few < many / 2


def test_the_plain_recursion_climbs_the_dual_and_contracts_in_hilberts_metric():
    walk = Walk([density(0, TARGET)])
    records = [record for record, _ in itertools.islice(walk.epochs(walk.fresh(), plain=True), 12)]
    assert (np.diff([record["dual"] for record in records]) > 0).all()
    assert (np.diff([record["hilbert_phi"] for record in records]) < 0).all()


@pytest.mark.parametrize(("own", "standing_in"), [(2.0, 50.0), (None, 2.0)], ids=["soft", "hard, at that penalty"])
def test_a_penalty_weighs_the_miss_against_the_effort(own, standing_in):
    effort, end = best_under_a_penalty(2)
    figures, _ = Walk([density(0, TARGET, own)]).solve(penalty=standing_in)
    assert figures.cost == pytest.approx(effort, rel=1e-3)
    assert figures.dual == pytest.approx(effort + 2 * rel_entr(end, TARGET).sum(), rel=1e-4)
    assert figures.error == pytest.approx(abs(end - TARGET).sum() / 2, rel=1e-2)


@pytest.mark.parametrize("plain", [True, False])
def test_a_waypoint_joins_two_bridges(plain):
    figures, _ = Walk([density(0, TARGET), density(1, bump(0))], conditions=2).solve(plain=plain)
    assert figures.cost == pytest.approx(bridge_cost(INITIAL, TARGET) + bridge_cost(TARGET, bump(0)), rel=1e-7)
    assert len(figures.errors) == 2 and max(figures.errors) < 1e-8


def test_beside_a_hard_density_a_soft_ones_miss_is_no_error():
    figures, _ = Walk([density(0, TARGET, penalty=0.5), density(1, bump(0))], conditions=2).solve()
    assert figures.errors[0] > 0.1 and figures.error < 1e-8


@pytest.mark.parametrize("plain", [True, False])
@pytest.mark.parametrize(("bound", "binds"), [(0.1, True), (-0.8, False)])
def test_a_bound_is_one_more_block(bound, binds, plain):
    effort, end = best_within_a_bound(bound)
    figures, _ = Walk([no_density(cost=X**2), MeanAtLeast(X, bound, 0.3, LAM)]).solve(plain=plain)
    assert figures.cost == pytest.approx(effort + end @ X**2, rel=1e-7)
    assert figures.multiplier[-1] > 0 if binds else figures.multiplier[-1] == 0


def test_no_sweep_sees_a_multiplier_that_is_not_allowed():
    walk = Walk([no_density(), MeanAtLeast(X, -0.8, 0.3, LAM)])
    iteration = walk.fresh()
    iteration.guess[-1] = -5
    assert next(walk.epochs(iteration))[1].multiplier[-1] == 0


@pytest.mark.parametrize("seed", range(3))
def test_the_duals_slope_is_the_miss_and_a_constant_changes_nothing(seed):
    walk = Walk([density(0, TARGET)])
    multiplier, direction = np.random.default_rng(seed).normal(0, LAM, (2, len(X)))
    here = walk.judge(multiplier)
    miss = TARGET - walk.masses_at(0)
    slope = (walk.judge(multiplier + 1e-5 * direction).dual - walk.judge(multiplier - 1e-5 * direction).dual) / 2e-5
    assert slope == pytest.approx(miss @ direction, abs=1e-8)
    shifted = walk.judge(multiplier + 7)
    assert [shifted.dual, shifted.cost, *shifted.update] == pytest.approx([here.dual, here.cost, *here.update])


def test_the_iteration_holds_all_that_is_needed_to_go_on():
    walk = Walk([density(0, TARGET)])
    iteration = walk.fresh()
    whole = [record for record, _ in itertools.islice(walk.epochs(walk.fresh()), 8)]
    for record in whole:
        iteration = copy.deepcopy(iteration)
        assert next(walk.epochs(iteration))[0] == record


def test_a_failed_sweep_keeps_the_best_and_halves_the_step():
    walk = Walk([density(0, TARGET)])
    iteration = walk.fresh()
    _, first = next(walk.epochs(iteration))
    tried = []

    def fail(multiplier, residual):
        tried.append(multiplier)
        raise SweepFailed("made up")

    walk.backward = fail
    for record, best in itertools.islice(walk.epochs(iteration), 3):
        assert record == {"accepted": False, "failure": "made up"} and best.dual == first.dual
    assert np.array(tried) == pytest.approx(np.outer([1, 0.5, 0.25], first.update)) and iteration.rejections == 3


def test_a_gain_that_comes_with_negative_mass_is_refused_and_shrinks_the_trust():
    walk = Walk([density(0, TARGET)])
    best = walk.judge(np.zeros(len(X)))
    new = walk.judge(best.update)
    secants = Secants(radius=100.0)
    stepper = Anderson(secants, Objective(walk.dual, np.inf))
    assert stepper.accepts(new, best)
    new.negative = 0.2
    assert not stepper.accepts(new, best)
    stepper.learn(best.update, new, best, accepted=False)
    assert secants.radius < best.residual


def test_the_recursion_names_no_kind_of_block():
    for path in (ROOT / "fem_memhorn" / "recursion").glob("*.py"):
        assert "crowd" not in path.read_text().lower() and "fem_memhorn.blocks" not in path.read_text(), path.name
