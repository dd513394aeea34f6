"""Bad input is refused with one message, and files are read however they were saved."""

import numpy as np
import pytest
from helpers import IN_CI, ROOT, SMALL, cli, edited, problem, solve

import fem_memhorn as fm
from fem_memhorn.cli import main

BOX = "box = [[-1.5, 1.5], [-2, 2]]"
START = "gaussians = [{ mean = [0.3, 0], covariance = 0.08 }]"
NOISE = "[[0.4, 0], [0, 0.8]]"
SOLVER = "particles = 4000"
GEOMETRIES = {
    "syntax.geo": "Point(1) = {0, 0;\n",
    "open.geo": "Point(1)={0,0,0}; Point(2)={1,0,0}; Point(3)={1,1,0}; Line(1)={1,2}; Line(2)={2,3};\n"
    "Curve Loop(1)={1,2}; Plane Surface(1)={1};\n",
    "apart.geo": 'SetFactory("OpenCASCADE"); Disk(1)={0,0,0,1}; Disk(2)={3,0,0,1};\n',
    "quits.geo": "Exit;\n",
    "empty.geo": "\n",
    "short.msh": "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1 4 1 4\n2 1 0 4\n1\n",
}
LATER_FAULTS = ["NaN at x = -1.5", "syntax error", "none.csv", "magic"]  # found after the file is read
# The text to replace, its replacement, and what the message must say.
FAULTS = [
    ("horizon", "horizen", ["horizen", "did you mean 'horizon'"]),
    ("penalty", "penality", ["target.penality", "did you mean 'penalty'"]),
    (SOLVER, "state_cost = 1", ["solver.state_cost", "above the first table"]),
    ("input = [[0], [1]]", "", ["input", "missing"]),
    ("-x - v", "-x - vv", ["drift[1]", "unknown symbol 'vv'", "did you mean 'v'"]),
    ("-x - v", "sine(x)", ["drift[1]", "did you mean 'sin'"]),
    ("-x - v", "2x", ["drift[1]", "products with *"]),
    ('["v", "-x - v"]', '["v"]', ["drift", "a list of 2", "a list of 1"]),
    ("[[0], [1]]", "[[0, 1]]", ["input", "2 rows", "1 x 2"]),
    ("[[0], [1]]", "[[0], [1, 2]]", ["input", "differ in length"]),
    ("[[0], [1]]", "[[0], [0]]", ["input", "zero everywhere"]),
    ("[[0], [1]]", "[[0], [true]]", ["input[1][0]", "expected a number"]),
    ("[0.3, 0]", "[0.3]", ["initial.gaussians[0].mean", "a list of 2"]),
    ("= 0.08", "= [[1, 2], [2, 1]]", ["initial.gaussians[0].covariance", "not positive definite"]),
    ("= 0.08", "= [[1, 0.5], [0, 1]]", ["covariance", "not symmetric"]),
    ("state_cost", "control_weight = [[-1]]\nstate_cost", ["control_weight", "not positive definite"]),
    ("state_cost", "control_weight = [[1, 0], [0, 1]]\nstate_cost", ["control_weight", "1 x 1"]),
    ("[0, 1]\n", "[1, 0]\n", ["horizon", "reversed"]),
    ("[0, 1]\n", "[0, inf]\n", ["horizon", "finite"]),
    ("0.5*x^2", "log(x)", ["state_cost", "NaN at x = -1.5"]),
    ("0.5*x^2", "1/x", ["state_cost", "infinite at x = 0"]),
    ("-x - v", "1/(x - 0.3137)", ["drift", "infinite near x = 0.313"]),
    ("-x - v", "1/(t - 0.41)", ["drift", "infinite", "t = 0.41"]),
    (START, 'expression = "x"', ["initial.expression", "negative"]),
    (START, 'expression = "x > 9"', ["initial", "no mass in the domain"]),
    ("[0.3, 0]", "[5, 0]", ["initial", "no mass in the domain"]),
    (START, START + '\nexpression = "1"', ["initial", "exactly one"]),
    (START, 'samples = "none.csv"', ["initial.samples", "none.csv", "No such file"]),
    (BOX, "box = [[1, -1], [-2, 2]]", ["domain.box[0]", "below"]),
    (BOX, "box = [[-1, 1]]", ["domain.box", "2 states"]),
    (BOX, BOX + "\nholes = [{ center = [0, 0], radius = 9 }]", ["domain.holes", "whole box"]),
    (BOX, 'file = "none.geo"', ["domain.file", "none.geo", "No such file"]),
    (BOX, 'file = "syntax.geo"', ["syntax.geo", "syntax error"]),
    (BOX, 'file = "open.geo"', ["open.geo", "cannot be meshed"]),
    (BOX, 'file = "apart.geo"', ["apart.geo", "2 pieces"]),
    (BOX, 'file = "quits.geo"', ["quits.geo", "no surface"]),
    (BOX, 'file = "empty.geo"', ["empty.geo", "no surface"]),
    (BOX, 'file = "short.msh"', ["short.msh"]),
    (BOX, f'file = "{ROOT}/meshes/cylinder.geo"', ["cylinder.geo", "3-dimensional", "2 states"]),
    ('["x", "v"]', '["x", "t"]', ["states", "reserved"]),
    ('["x", "v"]', '["x", "<v>"]', ["states", "not a name"]),
    ("penalty = 10", "penalty = -1", ["target.penalty", "positive"]),
    (SOLVER, "mesh_size = 1e-9", ["solver.mesh_size", "limit"]),
    (SOLVER, "steps = 1e12", ["solver.steps", "100,000"]),
    (SOLVER, 'acceleration = "fast"', ["solver.acceleration", "'anderson' or 'none'"]),
    (SOLVER, 'petsc_options = { forward_pc_type = "magic" }', ["solver.petsc_options", "magic"]),
    ("horizon =", "horizon", ["not valid TOML", "line 3"]),
]


@pytest.mark.parametrize(("old", "new", "words"), FAULTS, ids=[" ".join(words) for _, _, words in FAULTS])
def test_bad_input_exits_2_with_one_message_and_leaves_nothing(tmp_path, capfd, old, new, words):
    for name, text in GEOMETRIES.items():
        (tmp_path / name).write_text(text)
    path = edited(tmp_path, old, new)
    assert main(["solve", str(path), "-o", str(tmp_path / "out")]) == 2
    (message,) = capfd.readouterr().err.splitlines()
    assert [word for word in [str(path), *words] if word not in message] == []
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("noise", "words"),
    [
        ("[[0], [1]]", "add a small noise"),
        ("[[1, 2], [2, 4]]", "every point"),
        ('[["x - 0.3137", 0], [0, 1]]', "x = 0.313"),
        ('[["t - 0.41", 0], [0, 1]]', "t = 0.41"),
    ],
)
def test_singular_noise_is_refused_beside_a_hole(tmp_path, capfd, noise, words):
    path = edited(tmp_path, NOISE, noise)
    path.write_text(path.read_text().replace(BOX, BOX + "\nholes = [{ center = [1, 1], radius = 0.2 }]"))
    assert main(["solve", str(path), "-o", str(tmp_path / "out")]) == 2
    (message,) = capfd.readouterr().err.splitlines()
    assert "noise" in message and "singular" in message and words in message
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("word", ["horizen", *(pytest.param(word, marks=IN_CI) for word in LATER_FAULTS)])
def test_bad_input_on_three_ranks_gives_one_message(tmp_path, word):
    old, new, _ = next(fault for fault in FAULTS if word in fault[2])
    (tmp_path / "syntax.geo").write_text(GEOMETRIES["syntax.geo"])
    run = cli("solve", edited(tmp_path, old, new), "-o", tmp_path / "out", ranks=3)
    (message,) = run.stderr.splitlines()
    assert run.returncode == 2 and word in message


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"drift": lambda t, x: np.array([x[:, 1], x[:, 0]])}, r"drift: .* must return shape \(N, 2\)"),
        ({"noise": lambda t, x: 1 / 0}, "noise: your function failed with ZeroDivisionError"),
        ({"target": lambda x: x[:, 0]}, "target: the density is negative"),
        ({"target": fm.Samples([[k, 2 * k] for k in range(20)])}, "target.samples: the points lie on a line"),
    ],
)
def test_faults_in_python_input_name_the_argument(changes, cause):
    with pytest.raises(fm.InputError, match=cause):
        solve(problem(**changes))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_problem_files_as_people_save_them(tmp_path, encoding):
    path = tmp_path / "problem.toml"
    path.write_bytes(SMALL.read_text().replace("-", "\u2212").replace("\n", "\r\n").encode(encoding))
    (read, settings), (clean, clean_settings) = fm.load_problem(path), fm.load_problem(SMALL)
    x = np.array([[0.3, -0.7]])
    assert settings == clean_settings and (read.domain.bounds == clean.domain.bounds).all()
    assert (read.drift(0, x) == clean.drift(0, x)).all() and read.target(x) == clean.target(x)
