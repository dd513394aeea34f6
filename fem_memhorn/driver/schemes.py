"""Offering a problem to each registered scheme in turn."""

from collections.abc import Callable

from mpi4py import MPI

from fem_memhorn.errors import InputError
from fem_memhorn.model import Problem, Settings
from fem_memhorn.recursion.discretisation import Scheme
from fem_memhorn.registry import SCHEMES
from fem_memhorn.runtime.parallel import on_root
from fem_memhorn.stepping.choice import Job, Offer

# Loaded with the driver, so that the imports take none of a solve's `max_seconds`.
OFFERS: list[Offer] = [scheme.offer.load() for scheme in SCHEMES.values()]


def choose_scheme(
    comm: MPI.Comm, problem: Problem, settings: Settings, say: Callable[[str], None], resumed: str | None = None
) -> Scheme:
    """`resumed` names the scheme of a checkpoint that the solve goes on from. Collective."""
    densities = [problem.initial, *(condition.target for condition in problem.conditions if condition.target)]
    for note in on_root(comm, lambda: [line for density in densities for line in density.notes]):
        say(note)
    return _first_to_accept(OFFERS, Job(comm, problem, settings, say, resumed))


def _first_to_accept(offers: list[Offer], job: Job) -> Scheme:
    if not offers:
        raise InputError("no scheme solves this kind of problem")
    return offers[0](job, lambda: _first_to_accept(offers[1:], job))
