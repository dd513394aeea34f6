import os

# Before NumPy loads, and inherited by the processes that the tests start.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")

import pytest  # noqa: E402
from helpers import SMALL, TINY_FILE, cli, problem, sketch, sketch_file, solve_file  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def small_result(tmp_path_factory):
    """The folder of the small problem, solved on one rank without interruption. Do not change it."""
    folder = tmp_path_factory.mktemp("small") / "result"
    solve_file(SMALL, folder)
    return folder


@pytest.fixture(scope="session")
def tiny_result(tmp_path_factory):
    """Likewise, of the tiny problem."""
    return sketch_file(tmp_path_factory.mktemp("tiny") / "result").folder


@pytest.fixture(scope="session")
def tiny_on_two_ranks(tmp_path_factory):
    """The folder of the tiny problem from the command line, and the finished process."""
    folder = tmp_path_factory.mktemp("ranks") / "result"
    return folder, cli("solve", TINY_FILE, "-o", folder, ranks=2)


@pytest.fixture(scope="session")
def brownian_sketch(tmp_path_factory):
    """The helpers' default problem, solved on a tiny grid. Do not change its folder."""
    return sketch(problem(), output=tmp_path_factory.mktemp("brownian"))
