"""Run on several ranks by test_parallel.py. It prints what each rank saw, as one line of JSON."""

import json
import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

import fem_memhorn as fm

sys.path.insert(0, str(Path(__file__).parent))
from helpers import problem, sketch

WORLD = MPI.COMM_WORLD
SPREAD = {"unknowns_per_rank": 1}
PROBLEMS = {
    "varying noise": problem(
        domain=fm.Box([[-2, 2], [-1.5, 1.5]], [fm.Hole([0, 0.5], 0.3)]),
        noise=[["0.6 + 0.1*x", 0.1], [0, "0.5 + t/9"]],
    ),
    "matched": problem(noise=np.eye(2), state_cost="t*x^2"),
    "three states": problem(
        states=list("xyz"),
        drift=["y", "z", 0],
        input=np.eye(3),
        noise=np.diag([1, 0.9, 0.8]),
        domain=fm.Box([[-1, 1]] * 3),
        initial="1 + x",
        target="2 + y*z",
    ),
}
SOUND_VALUES = {"drift": np.zeros(2), "noise": np.diag([0.7, 0.5]), "state_cost": 0}


def solved(case, comm):
    solution = sketch(case, SPREAD, comm=comm)
    return {"cost": solution.cost, "ranks": solution.summary["levels"][-1]["ranks"]}


def error_from(key, changes):
    def faulty(t, x):
        if WORLD.rank == 1:
            raise KeyError("lookup table")
        return SOUND_VALUES[key]

    try:
        sketch(problem(**{key: faulty}), changes)
    except fm.InputError as error:
        return str(error)
    return "no error"


def groups():
    group = WORLD.Split(WORLD.rank // 2)
    return {name: solved(case, group) for name, case in PROBLEMS.items()}


def errors():
    seen = {}
    for key in SOUND_VALUES:
        seen[f"{key} in the weak form"] = error_from(key, SPREAD)
        seen[f"{key} in flight"] = error_from(key, {"max_epochs": 1})  # rank 0 solves alone
    return seen | {"after the errors": solved(problem(), WORLD)}


if __name__ == "__main__":
    everyone = WORLD.gather({"groups": groups, "errors": errors}[sys.argv[1]]())
    if WORLD.rank == 0:
        print(json.dumps(everyone))
