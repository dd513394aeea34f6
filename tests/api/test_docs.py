"""Every example in the manual is run. Those that solve a whole problem are in `test_demos.py`."""

import dataclasses
import re
import shlex
import textwrap

import numpy as np
import pytest
from helpers import ROOT, SMALL, TINY, edited, problem, solve

import fem_memhorn as fm
from fem_memhorn.cli import _parser

PAGES = {path.name: path.read_text() for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
SOLVED_ELSEWHERE = [("README.md", "python", 0), ("first-problem.md", "toml", 0), ("first-problem.md", "python", 0)]
SOLVED_ELSEWHERE += [("export.md", "c", 0)]  # compiled in `test_export.py`
EXAMPLES = [
    pytest.param(language, code, id=f"{page} {language} {index}")
    for page, text in PAGES.items()
    for language in sorted(set(re.findall(r"^```(\w+)", text, re.MULTILINE)) - {"mermaid"})
    for index, code in enumerate(re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL))
    if (page, language, index) not in SOLVED_ELSEWHERE
]
MANUAL = "\n".join(PAGES.values())


@pytest.mark.parametrize(("language", "code"), EXAMPLES)
def test_each_example_gives_a_problem_that_can_be_evaluated(tmp_path, monkeypatch, language, code):
    monkeypatch.chdir(tmp_path)
    names = {}
    if language == "toml":
        (tmp_path / "example.toml").write_text(code)
        names["problem"], _ = fm.load_problem("example.toml")
    else:
        exec(code, names)
    case = names["problem"]
    x = np.zeros((1, len(case.states)))
    assert case.drift(0, x).shape == x.shape and case.initial(x) >= 0
    assert case.target is None or case.target(x[:, case.observed]) >= 0


@pytest.mark.slow
def test_the_petsc_options_shown_solve_a_problem(tmp_path, capfd):
    (example,) = re.findall(r"\| `petsc_options` .*`(\{.*\})`", MANUAL)
    _, settings = fm.load_problem(edited(tmp_path, "[solver]", f"[solver]\npetsc_options = {example}"))
    short = dataclasses.replace(TINY, max_epochs=2)
    shown = solve(problem(), dataclasses.replace(short, petsc_options=settings.petsc_options), check=False)
    assert "SNES Function norm" in capfd.readouterr().out
    assert shown.cost == pytest.approx(solve(problem(), short, check=False).cost, rel=1e-4)


def test_the_settings_shown_for_the_plain_algorithm_choose_it(tmp_path):
    table = textwrap.dedent(re.search(r"    \[solver\]\n(    .*\n)+", PAGES["method.md"])[0])
    (tmp_path / "a.toml").write_text(SMALL.read_text().partition("[solver]")[0] + table)
    assert fm.load_problem(tmp_path / "a.toml")[1].plain


def test_the_spellings_shown_are_understood():
    listed = re.search(r"spellings are understood too:(.*?)\n\n", PAGES["reference.md"], re.DOTALL)[1]
    values = [
        problem(state_cost=text).state_cost(0, np.array([[-2.0, 0]]))[0] for text in re.findall("`(.*?)`", listed)
    ]
    assert values == pytest.approx([np.sin(-2), np.pi, 0, 2, 4, 4, 2 * np.pi, 1, -2])


def test_the_commands_shown_have_real_options_and_files():
    # A line with brackets is a synopsis, and no command.
    commands = re.findall(r"^    .*\bfem-memhorn ((?:solve|plot|export) [^\[\n]*)$", MANUAL, re.MULTILINE)
    assert commands and all(_parser().parse_args(shlex.split(command)).command for command in commands)
    files = set(re.findall(r"\b(?:demos|tests|docker|meshes)/[\w/]+(?:\.\w+)?", MANUAL))
    assert [name for name in files if not (ROOT / name).exists()] == []
