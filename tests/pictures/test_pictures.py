"""Pictures and ParaView's series of results on a moving frame, and of the objectives on either scheme."""

import functools
import math
import shutil

import numpy as np
import pytest
from helpers import IN_CI, brief_flights, problem, sketch, solve
from paraview_reader import FIELDS, seen_by_paraview
from PIL import Image

import fem_memhorn as fm
from fem_memhorn.geometry.lattice import Lattice, tensor_points
from fem_memhorn.pictures import marks
from fem_memhorn.pictures.fields import FieldFigures
from fem_memhorn.pictures.frame_scene import FrameScene
from fem_memhorn.pictures.gallery import NAMES, OF_THE_RECURSION
from fem_memhorn.pictures.mesh_scene import MeshScene
from fem_memhorn.pictures.painter import Painter
from fem_memhorn.pictures.views import View, integrated

SLOW = pytest.mark.slow
ON_FRAMES = {
    "one": {
        "states": ["x"],
        "drift": [0],
        "input": 1,
        "noise": 0.4,
        "initial": fm.Gaussian([-1], 0.1),
        "terminal_cost": "2*(x - 0.5)^2",
        "input_limits": [[-1, 1.2]],
    },
    "periodic": {
        "states": ["angle", "rate"],
        "drift": ["rate", 0],
        "input": [[0], [1]],
        "noise": [[0], [0.5]],
        "domain": fm.Box([["-pi", "pi"], [-math.inf, math.inf]], periodic=["angle"]),
        "initial": fm.Gaussian([2.6, 1], 0.1),
        "target": fm.Gaussian([1.5], 0.15),
        "target_states": ["rate"],
    },
    "three": {
        "states": ["x", "v", "a"],
        "drift": ["v", "a", "-a"],
        "input": [[0], [0], [1]],
        "noise": [[0], [0], [0.7]],
        "initial": fm.Gaussian([-1, 0.5, 0], 0.05),
        "target": fm.Gaussian([0.5, 0.7], 0.1),
        "target_states": ["a", "v"],
    },
    "four": {
        "states": ["x", "y", "vx", "vy"],
        "drift": ["vx", "vy", 0, 0],
        "input": [[0, 0], [0, 0], [1, 0], [0, 1]],
        "noise": [[0, 0], [0, 0], [0.5, 0], [0, 0.5]],
        "initial": fm.Gaussian([-0.3, 0, 0.5, 0], 0.04),
        "terminal_cost": "(x - 0.5)^2 + (y - 1)^2",
    },
}
EVERY = ["one", pytest.param("periodic", marks=IN_CI), *(pytest.param(name, marks=SLOW) for name in ("three", "four"))]


@pytest.fixture(scope="module")
def solved():
    @functools.cache
    def solution(name):
        settings = fm.Settings(cost_tolerance=0.05, tolerance=0.03, particles=1000, max_epochs=6)
        with brief_flights():
            return solve(fm.Problem(horizon=[0, 1], **ON_FRAMES[name]), settings, check=False)

    return solution


def total(view, values):
    return values.mean() * np.ptp(view.bounds, axis=0).prod()


@pytest.mark.parametrize("shown", [[0], [2], [0, 1], [1, 2], [0, 2]])
@pytest.mark.parametrize("turn", [np.eye(3), [[0, -1, 0], [0.8, 0, -0.6], [0.6, 0, 0.8]]], ids=["upright", "turned"])
def test_marginals_of_a_sheared_lattice_are_those_of_its_gaussian(shown, turn):
    shear, centre = np.array([[1, 0, 0], [0.8, 1, 0], [-0.5, 0.4, 1]]) @ turn, np.array([1.0, -2, 0.5])
    lattice = Lattice(centre, shear, [np.linspace(-5, 5, 25)] * 3, np.zeros(3))
    rho = np.exp(-(lattice.coordinates**2).sum(0) / 2) / (2 * np.pi) ** 1.5
    offsets, covariance = tensor_points([np.linspace(-3, 3, 9)] * len(shown)), (shear @ shear.T)[np.ix_(shown, shown)]
    exact = np.exp(-np.vecdot(offsets @ np.linalg.inv(covariance), offsets) / 2)
    exact /= np.sqrt(np.linalg.det(2 * np.pi * covariance))
    assert integrated(lattice, rho, shown, centre[shown] + offsets)[:, 0] == pytest.approx(exact, abs=1e-3)


def test_a_lattice_is_painted_the_right_way_up():
    view = View.on_lattice([0, 1], ["x", "v"], [np.linspace(-1, 1, 50)] * 2)
    image = Painter().paint(view, 1.0 * ((view.points[:, 0] > 0) & (view.points[:, 1] < 0)), "gray")
    half = len(image) // 2
    assert image[half + 5 :, half + 5 :].min() == 255
    assert image[: half - 5].max() == 0 and image[:, : half - 5].max() == 0


def test_a_path_is_broken_only_where_it_wraps_round():
    paths = np.array([[[2.9, 0]], [[3.1, 9]], [[-3.1, 9]], [[-2.9, 9]]])
    assert np.isnan(marks.broken_at_seams(paths, np.array([2 * np.pi, 0]))[:, 0, 0]).tolist() == [0, 0, 1, 0]


@pytest.mark.parametrize("name", EVERY)
def test_the_axes_hold_the_whole_path_and_the_target(solved, name):
    scene = FrameScene(solved(name))
    for view in scene.views():
        assert [total(view, scene.density(view, t)) for t in (0, 0.37, 1)] == pytest.approx([1] * 3, abs=0.04)
    for view in scene.views(scene.observed) if scene.observed else []:
        assert total(view, abs(scene.target(view) - scene.density(view, 1))) < 0.1


def test_the_control_picture_says_where_and_how_long_the_input_is_at_a_limit(solved):
    solution = solved("one")
    scene = FrameScene(solution)
    (view,) = scene.views()
    control, flags = scene.field(view, "control", 0.5).T
    assert control == pytest.approx(solution.control(0.5, view.points)[:, 0])
    assert flags[control == 1.2].all() and not flags[abs(control) < 0.99].any() and 0 < flags.mean() < 1
    assert f"{solution.summary['flown']['share_at_limits'][0][1]:.0%} at 1.2" in marks.limits_note(scene)


@pytest.mark.parametrize(
    "name", [pytest.param("one", marks=IN_CI), *(pytest.param(n, marks=SLOW) for n in [*ON_FRAMES][1:])]
)
def test_every_picture_of_a_frame_is_drawn(tmp_path, solved, name):
    files = fm.plot(solved(name), tmp_path)
    wanted = set(NAMES) - {"waypoints"} - set(() if "target" in ON_FRAMES[name] else OF_THE_RECURSION)
    assert {path.stem for path in files} == wanted
    assert all(np.asarray(Image.open(path).convert("L")).std() > 10 for path in files)
    assert Image.open(tmp_path / "animation.gif").n_frames > 20


def test_a_target_on_one_state_of_a_mesh_is_drawn_as_that_marginal():
    solution = sketch(problem(target=fm.Gaussian([0.4], 0.15), target_states=["y"]))
    (axes,) = FieldFigures(MeshScene(solution), Painter()).end_densities().axes
    curves = {line.get_label(): line.get_data() for line in axes.lines}
    assert axes.get_xlabel() == "y"
    for label, mean in (("start", 0), ("reached", 0.4), ("target", 0.4)):
        y, rho = curves[label]
        assert (np.trapezoid(rho, y), np.trapezoid(y * rho, y)) == pytest.approx((1, mean), abs=0.02)


@SLOW
def test_a_mesh_with_no_target_is_drawn(tmp_path):
    solution = sketch(problem(target=None, terminal_cost="x^2", input_limits=[[-0.3, 0.3], [0, math.inf]]))
    files = fm.plot(solution, tmp_path, only=["end_densities", "control", "particles", "tradeoff"])
    assert [path.stem for path in files] == ["end_densities", "control", "particles"]
    assert all(np.asarray(Image.open(path).convert("L")).std() > 10 for path in files)


@pytest.mark.skipif(not shutil.which("pvpython"), reason="needs ParaView")
@pytest.mark.parametrize("reader", ["default", "legacy"])
@pytest.mark.parametrize("name", [pytest.param(name, marks=SLOW) for name in ON_FRAMES])
def test_paraview_plays_the_moving_mesh(tmp_path, solved, name, reader):
    solution = solved(name)
    found = seen_by_paraview(solution.folder, reader, tmp_path)
    assert found["times"] == pytest.approx(solution.times)
    for seen in found["seen"]:
        assert set(seen["components"]) == {*FIELDS, "velocity"}
        assert seen["mass"] == pytest.approx(1, abs=0.05)
    assert found["seen"][0]["bounds"] != pytest.approx(found["seen"][-1]["bounds"], abs=0.01)
