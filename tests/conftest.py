import os

# Before NumPy loads, and inherited by the processes that the tests start.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")

import pytest  # noqa: E402
from helpers import SMALL, solve_file  # noqa: E402
from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def small_result(tmp_path_factory):
    """The folder of the small problem, solved on one rank without interruption. Do not change it."""
    folder = tmp_path_factory.mktemp("small") / "result"
    solve_file(SMALL, folder)
    return folder
