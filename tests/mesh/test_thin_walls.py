"""Walls of no thickness, and how they are told from parts that merely touch."""

import contextlib
import ctypes
import subprocess

import meshio
import numpy as np
import pytest
from drawings import save_msh
from helpers import in_ci, problem, sketch, solve
from matplotlib.figure import Figure
from random_shapes import OCC, cracked_baffle, loop

import fem_memhorn as fm
from fem_memhorn.mesh.geometry.chart import Chart
from fem_memhorn.mesh.geometry.domain import shape as shape_module
from fem_memhorn.mesh.geometry.domain.shape import Shape
from fem_memhorn.mesh.geometry.mesh import lattice_simplices
from fem_memhorn.pictures.mesh_scene import MeshScene
from fem_memhorn.pictures.painter import Painter
from fem_memhorn.pictures.rows import density_row

HALL = loop([(-2, -1), (0, -1), (2, -1), (2, 1), (-2, 1)], 1) + "Plane Surface(1) = {1};\n"
SCREEN = HALL + "Point(6) = {0, 0.5, 0}; Line(6) = {2, 6}; Curve{6} In Surface{1}; Physical Surface(1) = {1};\n"
CRACK = """Physical Curve("screen", 2) = {6}; Mesh.MeshSizeMax = 0.3; Mesh 2;
Plugin(Crack).Dimension = 1; Plugin(Crack).PhysicalGroup = 2; Plugin(Crack).Run;
"""
THICK = OCC + "Rectangle(1) = {-2, -1, 0, 4, 2}; Rectangle(2) = {-0.001, -2, 0, 0.002, 2.5};\n"
THICK += "BooleanDifference{ Surface{1}; Delete; }{ Surface{2}; Delete; }\n"
LEFT_ROOM = loop([(-2, -1), (0, -1), (0, 0.5), (0, 1), (-2, 1)], 1) + "Plane Surface(1) = {1};\n"
THROUGH_A_DOOR = """Point(11) = {0, -1, 0}; Point(12) = {2, -1, 0}; Point(13) = {2, 1, 0};
Line(11) = {3, 11}; Line(12) = {11, 12}; Line(13) = {12, 13}; Line(14) = {13, 4};
Curve Loop(2) = {11:14, -3}; Plane Surface(2) = {2};
"""
BESIDE = loop([(0, -1), (2, -1), (2, 1), (0, 1), (0, 0.5)], 11) + "Plane Surface(2) = {11};\n"
ENDS = {"initial": fm.Gaussian([-1, -0.4], 0.04), "target": fm.Gaussian([1, -0.4], 0.04), "noise": 0.6}


def file_of(folder, text, remesh=True, name="a.geo"):
    (folder / name).write_text(text)
    return fm.MeshFile(folder / name, remesh)


def fitted(shape, counts=(21, 11)):
    return shape.mesh(shape.outline.even_axes(counts), Chart(shape.outline, np.eye(2), np.eye(2), np.eye(2)))


def thin_length(mesh):
    return mesh.wall_areas[mesh.cells_behind_walls >= 0].sum() / 2


@pytest.mark.parametrize(
    ("text", "length", "note"),
    [
        (SCREEN + CRACK, 1.5, "no thickness"),
        (LEFT_ROOM + THROUGH_A_DOOR, 1.5, "no thickness"),
        (LEFT_ROOM + BESIDE, 0, "joined"),
        (SCREEN, 0, None),
    ],
    ids=["crack", "rooms that share a door", "rooms that share nothing", "embedded curve"],
)
def test_what_is_a_wall_in_a_script_is_one_in_its_mesh(tmp_path, text, length, note):
    script = file_of(tmp_path, text)
    for file in (script, fm.MeshFile(save_msh(tmp_path / "a.msh", script.path))):
        said = []
        mesh = fitted(Shape(file, 2, said.append))
        assert thin_length(mesh) == pytest.approx(length) and mesh.is_box == (length == 0)
        assert [note in line for line in said] == [True] * bool(note)
        end = mesh.move(np.array([[-0.1, -0.99]]), np.array([[0.3, 0]]), np.eye(2)[None])
        assert end[0, 0] == pytest.approx(-0.2 if length else 0.2)


def test_a_crack_that_closes_a_room_is_not_joined(tmp_path):
    closed = SCREEN.replace("{0, 0.5, 0}; Line(6) = {2, 6}", "{0, 0, 0}; Line(6) = {2, 4}")
    with pytest.raises(fm.InputError, match=r"2 pieces.*at \([01]\."):
        Shape(file_of(tmp_path, closed + CRACK), 2)


def test_a_mesh_may_have_both_a_wall_and_a_part_that_touches(tmp_path):
    left = lattice_simplices([np.linspace(0, 2, 3), np.linspace(0, 2, 3)])
    cells = left.cells.copy()
    cells[(cells == 3) & (left.centres(cells)[:, :1] > 1)] = 9  # a copy of the node at (1, 0)
    points = np.vstack([left.points, [1, 0], left.points + np.array([2, 0])])
    triangles = [("triangle", np.vstack([cells, left.cells + 10]))]
    meshio.write_points_cells(tmp_path / "a.msh", np.pad(points, ((0, 0), (0, 1))), triangles, file_format="gmsh22")
    mesh = fitted(Shape(fm.MeshFile(tmp_path / "a.msh"), 2))
    assert (mesh.volumes.sum(), thin_length(mesh)) == pytest.approx((8, 1))


def test_each_side_keeps_its_own_values_on_a_finer_mesh(tmp_path):
    shape = Shape(file_of(tmp_path, SCREEN + CRACK), 2)
    coarse, fine = fitted(shape), fitted(shape, (41, 21))

    def sides(mesh):
        return np.sign(np.bincount(mesh.cells.ravel(), mesh.centres(mesh.cells)[:, 0].repeat(3)))

    is_beside_it = fine.points[:, 1] < 0.2
    carried = coarse.interpolate(sides(coarse), coarse.locate_nodes(fine))
    assert carried[is_beside_it] == pytest.approx(sides(fine)[is_beside_it])


@pytest.fixture(scope="module")
def screened(tmp_path_factory):
    folder = tmp_path_factory.mktemp("screened")
    return solve(problem(domain=file_of(folder, SCREEN + CRACK), **ENDS), output=folder / "result")


@in_ci
def test_it_costs_what_a_very_thin_obstacle_does(tmp_path, screened):
    assert screened.cost == pytest.approx(solve(problem(domain=file_of(tmp_path, THICK), **ENDS)).cost, rel=0.02)
    assert screened.cost > 4  # with no wall it is 2.1


def test_particles_go_round(screened):
    x, y = np.moveaxis(screened.simulate(300).states, -1, 0)
    crosses = np.diff(np.sign(x), axis=0) != 0
    assert crosses.any(0).mean() > 0.95 and np.maximum(y[1:], y[:-1])[crosses].min() > 0.3


def test_pictures_show_it(screened):
    scene = MeshScene(screened)
    (view,) = scene.views()
    axes = Figure().subplots()
    with contextlib.closing(Painter()) as painter:
        density_row(view, [scene.density(view, 0.5)]).draw(axes, painter, 0)
    drawn = np.vstack(axes.collections[0].get_segments())
    assert [*drawn.min(0), *drawn.max(0)] == pytest.approx([0, -1, 0, 0.5])


def exported(solution, folder):
    solution.policy.export(folder, name="law")
    strict = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wdouble-promotion", "-Werror"]
    subprocess.run(["cc", *strict, "-fPIC", "-shared", "law.c", "-o", "law.so"], cwd=folder, check=True)
    function = ctypes.CDLL(str(folder / "law.so")).law_control

    def law(t, points):
        controls = np.zeros(points.shape, np.float32)
        for x, u in zip(points.astype(np.float32), controls, strict=True):
            function(ctypes.c_float(t), x.ctypes, u.ctypes)
        return controls

    return law


def assert_keeps_its_sides(law, solution, t, before, behind):
    jump = np.linalg.norm(solution.control(t, before) - solution.control(t, behind))
    for x in (before, behind):
        assert np.linalg.norm(law(t, x) - solution.control(t, x)) < 0.1 * jump  # a blend would be half of it off


def test_the_export_does_not_blend_the_two_sides(tmp_path, screened):
    before = np.c_[np.full(20, -1e-3), np.linspace(-0.9, 0.2, 20)]
    assert_keeps_its_sides(exported(screened, tmp_path), screened, 0.3, before, before * [-1, 1])


@in_ci
def test_nor_does_it_with_three_states(tmp_path):
    text = cracked_baffle(np.random.default_rng(0)).text
    text = text.replace(text[text.index("{2, 0.5") : text.index("; Surface")], "{0.5, 0.5, 1.5, 4, 2}")
    entries = {"states": ["x", "y", "z"], "drift": [0, 0, 0], "input": 1, "noise": 1, "target": None}
    start = fm.Gaussian([2.5, 1.5, 1], 0.2)
    case = problem(domain=file_of(tmp_path, text), initial=start, terminal_cost="(z - 3)^2", **entries)
    solution = sketch(case, {"mesh_size": 0.3})
    below = np.c_[np.linspace(1.5, 3.5, 20), np.full(20, 0.9), np.full(20, 1.499)]
    above = below + np.array([0, 0, 0.002])
    assert_keeps_its_sides(exported(solution, tmp_path), solution, 0.1, below, above)


@in_ci
@pytest.mark.parametrize("limits", [None, [[-6, 6], [-6, 6]]], ids=["free", "limited"])
def test_gmshs_own_triangles_serve_if_no_lattice_fits(tmp_path, monkeypatch, limits):
    ends = ENDS | {"target": None, "terminal_cost": "2*(x - 1)^2", "input_limits": limits}
    case = problem(domain=file_of(tmp_path, SCREEN + CRACK), **ends)
    on_a_lattice = solve(case)
    monkeypatch.setattr(shape_module, "fitted_triangles", lambda *_: None)
    assert solve(case).cost == pytest.approx(on_a_lattice.cost, rel=0.02)
