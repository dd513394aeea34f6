"""Every figure that a case expects says where it came from."""

import json
import re

import pytest
from helpers import ROOT

FILES = sorted((ROOT / "tests" / "cases").rglob("expected.json"))
FIGURES = {"cost", "earlier_cost", "cost_at_least", "cost_at_most", "error", "error_at_least", "error_at_most", "law"}


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.parent.name)
def test_every_expected_figure_has_its_origin(file):
    cases = json.loads(file.read_text())
    assert set(cases) == {path.stem for path in file.parent.glob("*.toml")}
    for name, expected in cases.items():
        if FIGURES & set(expected):
            assert expected.get("origin"), f"{name} does not say how its figures were made"
            assert all((ROOT / path).exists() for path in re.findall(r"[\w/]+\.py", expected["origin"])), name
