"""The supervisor at work on small real grids."""

import pytest
from helpers import problem, sketch
from mpi4py import MPI  # noqa: F401  # loads the library that DOLFINx needs

from fem_memhorn.errors import SweepFailed
from fem_memhorn.mesh.level import MeshLevel
from fem_memhorn.supervision.phase import PhaseEvidence

WINDY = {"drift": ["-6*y", "6*x"], "penalty": 10}


def test_a_phase_that_ends_on_a_rejected_epoch_keeps_its_upwinding(monkeypatch):
    whole = sketch(problem(**WINDY))
    forward = MeshLevel.forward
    sweeps = []

    def fail_after_the_last(level):
        reached = forward(level)
        if not level.size.pilot:
            sweeps.append(level)
            if len(sweeps) == sum(record["level"] > 0 for record in whole.history) + 1:
                raise SweepFailed("made up")
        return reached

    def is_stuck(phase):
        return "failure" in phase.state.records[-1]

    is_solved = PhaseEvidence.is_solved.func
    monkeypatch.setattr(MeshLevel, "forward", fail_after_the_last)
    monkeypatch.setattr(PhaseEvidence, "is_solved", property(lambda phase: phase.size.pilot and is_solved(phase)))
    monkeypatch.setattr(PhaseEvidence, "is_stuck", property(is_stuck))
    rejected = sketch(problem(**WINDY))
    expected = whole.summary["levels"][-1]["upwinding"]
    assert not rejected.history[-1]["accepted"] and abs(expected) > 1e-3
    assert rejected.summary["levels"][-1]["upwinding"] == pytest.approx(expected, rel=1e-2)
