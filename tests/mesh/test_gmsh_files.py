"""Gmsh scripts and meshes as its tutorials and other programs write them."""

import sys

import meshio
import numpy as np
import pytest
from drawings import save_msh
from helpers import cli, in_ci, problem, sketch, solve, summary
from random_shapes import loop

import fem_memhorn as fm
from fem_memhorn.checkpoints.old_marks import first_different_mark, with_older_facets
from fem_memhorn.mesh.geometry.chart import Chart
from fem_memhorn.mesh.geometry.domain.bisection import bisected
from fem_memhorn.mesh.geometry.domain.meshing import process
from fem_memhorn.mesh.geometry.domain.shape import Shape
from fem_memhorn.runtime.deadline import Deadline, Stopped, watching

SQUARE = """Point(1) = {0, 0, 0}; Point(2) = {2, 0, 0}; Point(3) = {2, 2, 0}; Point(4) = {0, 2, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1}; Curve Loop(1) = {1:4};
"""
FILLED = SQUARE + "Plane Surface(1) = {1};\n"
ARCS = """Point(5) = {1, 1, 0}; Point(6) = {1.5, 1, 0}; Point(7) = {1, 1.5, 0};
Point(8) = {0.5, 1, 0}; Point(9) = {1, 0.5, 0};
Circle(5) = {6, 5, 7}; Circle(6) = {7, 5, 8}; Circle(7) = {8, 5, 9}; Circle(8) = {9, 5, 6};
Curve Loop(2) = {5:8}; Plane Surface(1) = {1, 2};
"""
BESIDE = """Point(11) = {2, 0, 0}; Point(12) = {3, 0, 0}; Point(13) = {3, TOP, 0}; Point(14) = {2, TOP, 0};
Line(11) = {11, 12}; Line(12) = {12, 13}; Line(13) = {13, 14}; Line(14) = {14, 11};
Curve Loop(2) = {11:14}; Plane Surface(2) = {2};
"""
OCC = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 2, 2};\n'
HOLED = 4 - 48 * 0.25 * np.sin(np.pi / 48)  # less a 96-gon


def outline(folder, text, dim=2, remesh=True):
    (folder / "a.geo").write_text(text)
    return Shape(fm.MeshFile(folder / "a.geo", remesh), dim).outline


def write_mesh(path, points, cells, file_format="gmsh22"):
    kind = "triangle" if len(cells[0]) == 3 else "quad"
    meshio.write(path, meshio.Mesh(np.pad(points, ((0, 0), (0, 1))) * 1.0, [(kind, cells)]), file_format)
    return fm.MeshFile(path)


@pytest.mark.parametrize(
    ("text", "area"),
    [
        (SQUARE + ARCS + "Transfinite Curve{5:8} = 2; // the file's own cells are not the shape\n", HOLED),
        (FILLED + 'Field[1] = MathEval; Field[1].F = "0.3"; Background Field = 1; Recombine Surface{1};', 4),
        (FILLED + 'View "h" { SP(0, 0, 0){1}; }; Background Mesh View[0]; x = 1; Mesh 2;', 4),
        (OCC + "Rectangle(2) = {2, 0.31, 0, 1, 1}; Disk(3) = {9, 9, 0, 1}; Physical Surface(1) = {1, 2};", 5),
        (FILLED + BESIDE.replace("TOP", "2") + "Mesh.ScalingFactor = 0.1;", 0.06),
        (FILLED + BESIDE.replace("TOP", "0.77"), 4.77),
    ],
    ids=[
        "arcs",
        "size field and quadrangles",
        "background mesh",
        "touching in part",
        "doubled side, scaled",
        "sides that overlap",
    ],
)
def test_a_script_gives_its_shape(tmp_path, text, area):
    assert outline(tmp_path, text).volumes.sum() == pytest.approx(area)


@pytest.mark.slow
def test_a_layered_extrusion_with_arcs_gives_tetrahedra(tmp_path):
    mesh = outline(
        tmp_path, SQUARE + ARCS + "Extrude {0, 0, 1} { Surface{1}; Layers{ {1, 1}, {0.5, 1} }; Recombine; }", 3
    )
    assert mesh.volumes.sum() == pytest.approx(4 - np.pi / 4, rel=0.005)


def test_included_files_are_found_and_cleaned_but_never_changed(tmp_path):
    inner = tmp_path / 'it\'s "here"'
    inner.mkdir()
    files = {
        tmp_path / "walls \u2013 1.geo": SQUARE.replace("2, 0, 0", "2, \u22120, 0").encode("utf-16"),
        inner / "part2.geo": ARCS.encode(),
    }
    for path, content in files.items():
        path.write_bytes(content)
    text = '\ufeffInclude "../walls \u2013 1.geo";\nMerge Sprintf("part%g.geo", 2);'
    assert outline(inner, text).volumes.sum() == pytest.approx(HOLED)
    assert {path: path.read_bytes() for path in files} == files and (inner / "a.geo").read_text() == text


def test_a_script_may_merge_a_mesh_whose_parts_repeat_their_nodes(tmp_path):
    write_mesh(tmp_path / "b.msh", [[0, 0], [2, 0], [0, 1], [2, 0], [2, 1], [0, 1]], [[0, 1, 2], [3, 4, 5]])
    mesh = outline(tmp_path, 'Merge "b.msh";')
    assert (len(mesh.points), mesh.volumes.sum()) == (4, pytest.approx(2))


def test_the_scripts_own_refinement_is_kept(tmp_path):
    text = FILLED + "Transfinite Curve{:} = 3; Transfinite Surface{1}; Mesh 2; RefineMesh; RefineMesh;"
    assert len(outline(tmp_path, text, remesh=False).points) == 9 * 9


@pytest.mark.parametrize("first", [0, 1])
def test_a_quadrilateral_that_is_not_convex_keeps_its_area(tmp_path, first):
    file = write_mesh(tmp_path / "a.msh", [[0, 0], [2, 1], [4, 0], [2, 3]], [np.roll(range(4), first)])
    assert Shape(file, 2).outline.volumes.sum() == pytest.approx(4)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (FILLED + 'Include "holes.geo";', "holes.geo"),
        (OCC + "Disk(2) = {1, 1, 0, 0.5};", "overlap.*BooleanDifference"),
    ],
    ids=["missing include", "overlap"],
)
def test_a_script_that_is_not_one_domain_gets_the_cure(tmp_path, text, cause):
    with pytest.raises(fm.InputError, match=cause):
        outline(tmp_path, text)


def test_meshios_default_is_named(tmp_path):
    file = write_mesh(tmp_path / "a.msh", [[0, 0], [1, 0], [0, 1]], [[0, 1, 2]], file_format=None)
    with pytest.raises(fm.InputError, match=r"ANSYS.*gmsh22"):
        Shape(file, 2)


def test_long_meshing_says_so_and_is_ended_at_the_limit(tmp_path, monkeypatch):
    for name, seconds in {"SECONDS_BETWEEN_WORDS": 0.05, "GMSH_SECONDS": 0.3}.items():
        monkeypatch.setattr(process, name, seconds)
    (tmp_path / "a.geo").write_text("Sleep 60;")
    said = []
    with pytest.raises(fm.InputError, match="did not finish"):
        Shape(fm.MeshFile(tmp_path / "a.geo"), 2, said.append)
    assert said and all("still meshing a.geo" in line for line in said)


def test_a_script_leaves_the_users_files_alone(tmp_path):
    (tmp_path / "inner").mkdir()
    script = f"""Include Sprintf("inner/part%g.geo", 1); Save = 1; Mesh 2; If (Save) Save "mine.msh"; EndIf
    Save StrCat("{tmp_path}/", "new; too.msh"); Printf("a > b; %g", 1) >> "mine.txt"; DeleteFile "{tmp_path}/mine.txt";
    Print.Width = 100; Print "picture.png"; CreateDirectory "inner/new"; Exit; Exit is not read"""
    files = {"a.geo": script, "mine.msh": "mine", "mine.txt": "mine", "inner/part1.geo": FILLED + 'Save "b.msh";'}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    for remesh in (True, False):
        assert Shape(fm.MeshFile(tmp_path / "a.geo", remesh), 2).outline.volumes.sum() == pytest.approx(4)
    found = {str(path.relative_to(tmp_path)): path.is_file() and path.read_text() for path in tmp_path.rglob("*")}
    assert found == files | {"inner": False}


def test_a_script_reads_back_what_it_writes(tmp_path):
    (tmp_path / "size.geo").write_text("side = 9;")
    text = 'Printf("side = %g;", 3) > "size.geo"; Include "size.geo";\n' + OCC.replace("2, 2}", "side, 2}")
    assert outline(tmp_path, text).volumes.sum() == pytest.approx(6)
    assert (tmp_path / "size.geo").read_text() == "side = 9;"


def test_a_script_that_meshes_itself_still_gets_round_walls(tmp_path):
    text = SQUARE + ARCS + "Mesh.MeshSizeMax = 0.8; Mesh 2; Plugin(MeshVolume).Run;"
    assert outline(tmp_path, text).volumes.sum() == pytest.approx(HOLED)


@in_ci
def test_walls_that_cross_are_refused_with_the_place(tmp_path):
    text = SQUARE + loop([(1, 1), (2.47, 1), (1.03, 1.05)], 11) + "Plane Surface(1) = {1, 11};"
    with pytest.raises(fm.InputError, match=r"cross near \((2|1\.9).*, (1|0\.9).*BooleanDifference"):
        outline(tmp_path, text)


def test_a_pocket_behind_a_pillar_is_left_out(tmp_path):
    said = []
    text = OCC + "Disk(2) = {0.2, 0.2, 0, 0.2}; BooleanDifference{ Surface{1}; Delete; }{ Surface{2}; Delete; }"
    (tmp_path / "a.geo").write_text(text)
    shape = Shape(fm.MeshFile(tmp_path / "a.geo"), 2, said.append)
    assert shape.outline.volumes.sum() == pytest.approx(4 - 0.04 * (1 + 0.75 * np.pi), rel=1e-4)
    assert "pocket" in said[0] and shape.gaps(shape.outline).sum() < 1e-4


@pytest.mark.parametrize("where", ["on a wall", "inside", "with a doubled corner"])
def test_a_flat_tetrahedron_is_repaired(tmp_path, where):
    """The two halves of an octahedron split the square between them by different diagonals."""
    points = np.array([[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0], [0, 0, 1], [0, 0, -1], [1, 0, 0]], float)
    upper, lower, flat = [[0, 1, 2, 4], [0, 2, 3, 4]], [[0, 1, 3, 5], [1, 2, 3, 5]], [[0, 1, 2, 3]]
    cells, volume = {
        "on a wall": (upper + flat, 2 / 3),
        "inside": (upper + lower + flat, 4 / 3),
        "with a doubled corner": ([[0, 1, 2, 4], [6, 2, 3, 4], [0, 6, 2, 4]], 2 / 3),
    }[where]
    meshio.write_points_cells(tmp_path / "a.msh", points, [("tetra", cells)], file_format="gmsh22")
    mesh = Shape(fm.MeshFile(tmp_path / "a.msh"), 3).outline
    assert mesh.volumes.sum() == pytest.approx(volume, rel=1e-3) and mesh.volumes.min() > 1e-5
    assert not mesh.has_thin_walls


def test_names_stay_with_their_walls(tmp_path):
    text = loop([(0, 0), (0.73, 0), (1.19, 0), (2, 0), (2, 2), (0, 2)], 1) + "Plane Surface(1) = {1};\n"
    (tmp_path / "a.geo").write_text(text + 'Physical Curve("door <1>") = {2}; Physical Curve(7) = {2, 4};')
    shape = Shape(fm.MeshFile(tmp_path / "a.geo"), 2)
    axes = shape.outline.even_axes(9)
    on_a_lattice = shape.mesh(axes, Chart(shape.outline, np.eye(2), np.eye(2), np.eye(2)))
    sizes = np.full((9, 9), 0.02)
    for mesh in (on_a_lattice, shape.graded(axes, 10 * sizes, 1), bisected(shape.outline, axes, sizes)):
        lengths = {name: mesh.wall_areas[walls].sum() for name, walls in shape.named_walls(mesh).items()}
        assert lengths == pytest.approx({"door <1>": 0.46, "7": 2.46})


@in_ci
def test_a_step_file_keeps_its_volume_and_its_names(tmp_path):
    (tmp_path / "part.geo").write_text('SetFactory("OpenCASCADE"); Cylinder(1) = {0, 0, 0, 0, 0, 2, 1};')
    save_msh(tmp_path / "part.step", tmp_path / "part.geo", 3, MeshSizeMax=1)
    (tmp_path / "a.geo").write_text('Merge "part.step"; Physical Surface("lid") = {2}; Mesh 3;')
    shape = Shape(fm.MeshFile(tmp_path / "a.geo"), 3)
    mesh = shape.graded(shape.outline.even_axes(2), np.full((2, 2, 2), 0.2), 2)
    assert mesh.wall_areas[shape.named_walls(mesh)["lid"]].sum() == pytest.approx(np.pi, rel=0.004)
    assert 0 < 2 * np.pi - mesh.volumes.sum() == pytest.approx(shape.gaps(mesh).sum(), rel=0.2)


@in_ci
def test_a_coarse_wall_counts_in_the_error(tmp_path):
    text = OCC + "Disk(2) = {1, 1, 0, 0.4}; BooleanDifference{ Surface{1}; Delete; }{ Surface{2}; Delete; }\n"
    (tmp_path / "a.geo").write_text(text)
    save_msh(tmp_path / "a.msh", tmp_path / "a.geo", MeshSizeMax=0.4, ElementOrder=2)
    ends = {"initial": fm.Gaussian([0.3, 1], 0.01), "target": fm.Gaussian([1.7, 1], 0.01), "noise": 0.5}
    settings = fm.Settings(cost_tolerance=0.005, particles=2000)
    true = solve(problem(domain=fm.MeshFile(tmp_path / "a.geo"), **ends), settings)
    with pytest.warns(UserWarning, match="flat facets"):
        coarse = solve(problem(domain=fm.MeshFile(tmp_path / "a.msh"), **ends), settings)
    assert 0.01 < abs(coarse.cost / true.cost - 1) < coarse.summary["cost_error_estimate"] < 0.1


def test_gmsh_is_found_where_the_solver_would_find_it(tmp_path, monkeypatch):
    (tmp_path / "gmsh.py").write_text("raise ImportError('this very one')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(fm.MemhornError, match=r"needs Gmsh \(this very one\).*python-gmsh"):
        outline(tmp_path, FILLED)
    assert sketch(problem(domain=None)).cost > 0 and sketch(problem()).cost > 0 and "gmsh" not in sys.modules


def test_a_gmsh_that_hangs_is_ended_by_the_deadline(tmp_path):
    looks = iter([False, False, True])
    with watching(Deadline(is_signalled=lambda: next(looks))), pytest.raises(Stopped):
        outline(tmp_path, "Sleep 600;")


@in_ci
@pytest.mark.parametrize("name", ["SIGTERM", "SIGINT"])
def test_a_signal_to_all_during_a_remesh_leaves_a_result(tmp_path, name):
    """As a terminal or a scheduler sends it, to the solver and to Gmsh. The script sends it on its second reading."""
    (tmp_path / "send.sh").write_text(f"if [ -e read ]; then kill -{name[3:]} 0; sleep 5; fi; touch read")
    (tmp_path / "a.geo").write_text(
        'SetFactory("OpenCASCADE"); Cylinder(1) = {0, 0, -1, 0, 0, 2, 1};\n'
        'SystemCall "if [ -e pilot ]; then sh send.sh; fi; touch pilot";'
    )
    (tmp_path / "a.toml").write_text(
        'states = ["x", "y", "z"]\nhorizon = [0, 1]\ndrift = [0, 0, 0]\ninput = 1\nnoise = 0.8\nterminal_cost = "x"\n'
        '[domain]\nfile = "a.geo"\n[initial]\ngaussians = [{ mean = [0, 0, 0], covariance = 0.1 }]'
    )
    run = cli("solve", "a.toml", "-o", "out", cwd=tmp_path, start_new_session=True)
    assert summary(tmp_path / "out")["status"] == "interrupted", run.stderr
    assert np.isfinite(fm.load_policy(tmp_path / "out")(0.5, [0, 0, 0])).all()


def test_a_released_checkpoint_knows_a_solid_whose_facets_have_changed():
    stored = {"domain": np.array([1.5, 1.5, 1.5, 3.9466]), "domain bounds": np.array([[0, 0, 0], [4, 2.4, 2]])}
    refaceted = stored | {"domain": np.array([1.5, 1.5001, 1.5, 3.9461])}
    edited = stored | {"domain": np.array([1.5, 1.5, 1.5, 3.92])}
    assert first_different_mark(stored, with_older_facets(stored, refaceted)) is None
    assert first_different_mark(stored, with_older_facets(stored, edited)) == "domain"
