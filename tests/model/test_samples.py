"""Samples are read as the programs that wrote them meant, or refused with the cause."""

import bz2
import gzip
import io
import lzma
import pickle
import zipfile

import h5py
import numpy as np
import pandas
import pytest
from helpers import edited, problem
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat
from scipy.stats import multivariate_normal

import fem_memhorn as fm
from fem_memhorn.model.densities import Density
from fem_memhorn.model.samples.reading import read_samples

STATES = ["x", "v"]
TWO = [[1.5, -2.25], [-0.5, 3]]
MANY = np.random.default_rng(0).normal([0.8, -0.3, 5, -40], [0.4, 0.3, 2, 9], (24, 4)).round(3)
POINTS, WEIGHTS = MANY[:, :2], np.linspace(0.5, 3, len(MANY)).round(2)
FRAME = pandas.DataFrame({"v": POINTS[:, 1], "x": POINTS[:, 0]})


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")

    def read(content, states=STATES, name="a.csv", **options):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_samples(fm.Samples(folder / name, **options), states)

    return read


def lines(pattern, points=POINTS):
    """One line for each point, from its x, v, weight w, and number k from 1."""
    rows = zip(points.tolist(), WEIGHTS.tolist(), strict=True)
    return "".join(pattern.format(x=x, v=v, w=w, k=k) + "\n" for k, ((x, v), w) in enumerate(rows, 1))


def written(write, *arguments, **options):
    buffer = io.BytesIO()
    write(buffer, *arguments, **options)
    return buffer.getvalue()


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def matlab_7_3(file):
    with h5py.File(file, "w", userblock_size=512) as data:
        data["X"] = POINTS.T
    file.seek(0)
    file.write(b"MATLAB 7.3 MAT-file")


def octave(name, matrix):
    rows = "".join(" " + " ".join(map(str, row)) + "\n" for row in matrix)
    return f"# name: {name}\n# type: matrix\n# rows: {len(matrix)}\n# columns: {len(matrix[0])}\n{rows}\n\n"


TABLES = [
    "1.5,-2.25\n-0.5,3",
    "x,v\n1.5,-2.25\n-0.5,3\n",
    "v,x\n-2.25,1.5\n3,-0.5\n",
    "Run 7, second try\n\nx,v\n1.5,-2.25\n\n,\n-0.5,3\n\n",
    "x;v\r\n1,5;\u22122,25\r\n-0,5;3\r\n",
    "1,5;-2,25;\n-0,5;3;\n",
    '"x","v"\n"1,5","-2,25"\n"-0,5","3"\n',
    "sep=;\nV [m/s];X [m]\n-2,25;1,5\n3;-0,5\n",
    ",x,v,note\n0,1.5,-2.25,good\n1,-0.5,3,\n",
    "# v x\n-2.25e0  1.5\n 3 -.5\n",
    "1.5\t-2.25\r-0.5\t3\r",
    "1.5, -2.25\n-0.5, 3\n",
    "first,second\n1.5,-2.25\n-0.5,3\n",
    "１．５，－２．２５\n-0.5,3\n",
    "1,5 -2,25\n-0,5 3,0\n",
    "1.5D+00 -225.0d-2  # first\n-0.5 3\n",
    'x,v,note\n1.5,-2.25,"two\nlines; and a ""quote"""\n-0.5,3,5" disc\n',
]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("text", TABLES)
def test_tables_as_people_save_them(read, text, encoding):
    assert read(text.encode(encoding)).points.tolist() == TWO


EXPORTS = {
    "R write.table": '"v" "x"\n' + lines('"{k}" {v} {x}'),
    "R write.table, commas": '"v","x"\n' + lines('"{k}7",{v},{x}'),
    "R write.csv, no names": '"","V1","V2"\n' + lines('"{k}",{x},{v}'),
    "R write.csv2": '"";"v..m.s.";"x..m."\n' + lines('"{k}";{v};{x}').replace(".", ","),
    "R row names alone": lines('"{k}" {x} {v}'),
    "MATLAB writetable": "v_m_s_,x_m_\n" + lines("{v},{x}"),
    "MATLAB save -ascii": lines("   {x:.7e}  {v:.7e}"),
    "MATLAB comments": "% 24 points, 2 columns\n% v x\n" + lines("{v}\t{x}"),
    "one line a state": "\n".join(",".join(map(str, column)) for column in POINTS.T),
    "one named line a state": FRAME.T.to_csv(header=False),
    "Octave": "# Created by Octave 9.2.0\n" + octave("C", np.eye(2)) + octave("X", POINTS),
    "Octave vectors": octave("v", POINTS[:, 1:]) + octave("x", POINTS.T[:1]),
    "savetxt, other separator": "# v,x\n" + lines("{v} {x}"),
    "savetxt, lead-in": '# the "first 24, seed 1\n# columns: v x\n# rows: 24\n' + lines("{v},{x}"),
    "spaced units": "t (s) v (m / s) x (m)\n" + lines("{w} {v} {x}"),
    "units after a slash": "h/mm,V/(m/s),x/mm\n" + lines("{w},{v},{x}"),
    "slashes in a comment": "# id z/cm v/cm x/cm\n" + lines("{k} {w} {v} {x}"),
    "spaces before slashes": "h /mm v /mm x /mm\n" + lines("{w} {v} {x}"),
    "a row of units": "v,x\n-,-\n" + lines("{v},{x}"),
    "line breaks in names": '"v\n[m/s]","x\n[m]"\n' + lines("{v},{x}"),
    "longer names": "speed v,x_m\n" + lines("{v},{x}"),
    "settings above": "seed,7,8\n24,2\nid,v,x\n" + lines("{k}0,{v},{x}"),
    "size above": "24 2\n" + lines("{x} {v}"),
    "labels and times": lines("run 1 of 3 at 5 Hz,2024-01-{k:02} 10:00,{x},{v}"),
    "joined files": FRAME[:12].to_csv() + FRAME[12:].to_csv(),
    "pandas, no names": pandas.DataFrame(POINTS).to_csv(),
    "pandas, no names or index": pandas.DataFrame(POINTS).to_csv(index=False),
    "pandas, shuffled index": pandas.DataFrame(POINTS, index=range(90, 66, -1)).to_csv(),
    "pandas, index twice": FRAME.reset_index().to_csv(),
    "pandas print": FRAME.to_string() + "\n\n[24 rows x 2 columns]",
    "Markdown": "| v | x |\n|--:|--:|\n" + lines("| {v} | {x} |"),
    "totals": "name,x,v\n" + lines("run {k},{x},{v}") + "Grand Total,19.2,-7.2\nMean,0.8,-0.3\n\nSource: lab\n",
    "total with no label": lines("{x};{v}") + "{:.3f};{:.3f}".format(*POINTS.sum(0)),
    "total and mean with no label": lines("{x},{v}") + "{},{}\n{},{}".format(*POINTS.sum(0), *POINTS.mean(0)),
    "mean and total with no label": lines("{x},{v}") + "{},{}\n{},{}".format(*POINTS.mean(0), *POINTS.sum(0)),
    "pandas describe": FRAME.to_csv() + FRAME.describe().to_csv(header=False),
    "notes beside": "x,v\n" + lines("{x},{v}").replace("\n", ",,spread,0.8\n", 1) + "0.8,-0.3,Mean",
    "savetxt, counted": lines("{k:.6e} {x} {v}"),
    "a stray NUL": "x,v,note\n" + lines("{x},{v},a").replace("a", "a\0", 1),
    "JSON columns": FRAME.to_json(),
    "JSON records": FRAME.to_json(orient="records"),
    "gzip": gzip.compress(FRAME.to_csv().encode()),
    "bzip2": bz2.compress(FRAME.to_csv().encode()),
    "xz": lzma.compress(FRAME.to_csv().encode()),
    "zip": zipped(points=FRAME.to_csv()),
    "npy": written(np.save, POINTS),
    "npy records": written(np.save, FRAME.to_records()),
    "npz": written(np.savez_compressed, POINTS, seed=3),
    "npz vectors": written(np.savez, **FRAME),
    "mat": written(savemat, {"X": POINTS.T, "Sigma": np.eye(2), "note": "text"}),
    "mat 4": written(savemat, {"X": POINTS}, format="4"),
    "mat structure": written(savemat, {"data": {"v": POINTS[:, 1], "x": POINTS[:, :1]}}),
    "mat 7.3": written(matlab_7_3),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_what_programs_write(read, name):
    found = read(EXPORTS[name], name="a.mat" if name.startswith("mat") else "a.csv")
    assert found.points.tolist() == POINTS.tolist() and found.weights is None


@given(
    st.integers(1, 4).flatmap(lambda n: st.permutations(range(n))),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (" ", "."), ("|", "."), (",", ",")]),
    st.sampled_from([None, "{}", "{} [m/s]", "{}\n(1)x", " {} "]),
    st.sampled_from(["", "Run 7\n\n", "# saved at 10:00, 1 of 3\n"]),
    st.booleans(),
    st.booleans(),
)
def test_any_export_from_pandas_comes_back(read, order, marks, heading, title, index, weighted):
    states, expected = ["x", "v", "θ", "x_2"][: len(order)], MANY[:, : len(order)] + 1e-4
    frame = pandas.DataFrame(expected)
    if heading:
        frame = pandas.DataFrame({heading.format(states[k]): expected[:, k] for k in order})
    weighted = weighted and heading is not None
    if weighted:
        frame.insert(0, "Weight", WEIGHTS)
    found = read(title + frame.to_csv(sep=marks[0], decimal=marks[1], index=index), states)
    assert found.points == pytest.approx(expected, rel=1e-14)
    assert (found.weights == WEIGHTS).all() if weighted else found.weights is None


@given(st.lists(st.sampled_from([*'xv12.,;\t "#\n\n-e[', "weight", "Total", "nan", "0,1\n", "1.5,2\n"]), max_size=30))
def test_any_text_gives_points_or_a_message(read, pieces):
    try:
        assert read("".join(pieces)).points.shape[1] == 2
    except fm.InputError as error:
        assert str(error)


def test_thousands_are_understood_where_they_leave_no_doubt(read):
    for text in ('"1,234.5",2\n"1,500",3.25', "1.234,5;2\n1.500;3,25", "1\u202f234,5;2\n1 500;3,25"):
        assert read(text).points.tolist() == [[1234.5, 2], [1500, 3.25]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1,5,-2,25\n0,5,3,5\n", "line 1: has 4 values for 2 states"),
        ("x,v\n1,5,-2,25\n", "line 2: has more values than the header"),
        ("1,500;2\n2,250;3\n", "thousands or decimals"),
        ("1,5;2.5\n2;3\n", "comma where other numbers have a point"),
        ("x,v\n1,2\n3,oops\n", "line 3: 'oops' is not a number"),
        ("x,v\nnan,2\n3,4\n", "line 2: 'nan' is not a number"),
        ("x,v\n1,2\n#DIV/0!,4\n", "line 3: '#DIV/0!' is not a number"),
        ("x,v\n1,2\n3\n", "line 3: expected 2 values"),
        ("x,v\n1,2\n3,\n", "line 3: the value of v is missing"),
        ("k,x,v\na,,\nb,1,2\nc,3,4\n", "line 2: the value of x is missing"),
        ("1.5,\n" + lines("{x},{v}"), "line 1: the value of v is missing"),
        ("about 1.5,2\n" + lines("{x},{v}"), "line 1: 'about 1.5' is not a number"),
        ("x v\n1.5 NA\n2.5 3\n", "line 2: 'NA' .* missing"),
        ("x v t\n" + lines("{x} {v} {w}") + "1.5 2.5\n", "line 26: expected 3 values"),
        ("v,speed\n1,2\n", "does not match the states"),
        ("velocity,position\n1,2\n", "does not match the states"),
        ("# velocity v and position x\n1.5 2\n", "line 1: .* another order"),
        ("x,v,x\n1,2,3\n", "'x' heads more than one column"),
        (FRAME.x.to_csv(), "besides the index"),
        (lines("{k} {x}"), "besides the index"),
        ("0,1\n5,3\n2,7\n", "line 1: may be a header"),
        ("x,weight\n" + lines("{x},{w}"), "has 1 values for 2 states"),
        ("x,v,weight\n1,2,1\n3,4,-1\n", "line 3: the weight -1 is negative"),
        ("x,v,weight,wt\n1,2,1,1\n", "may each be the weights"),
        ('x,v,note\n1,2,"\n3,4,\n5,6,"\n', "line 2: a quote opens"),
        ("  1.0e+03 *\n\n" + lines("{x} {v}"), r"line 1: '\*' is not a number"),
        ("", "no row has 2 numbers"),
        (written(np.save, POINTS.astype(object)), "allow_pickle"),
        (written(np.save, POINTS * 1j), "row 1: .* is not a number"),
        (written(np.savez, start=POINTS, end=POINTS), "start and end could each be the points"),
        (written(np.savez, X=POINTS, weights=WEIGHTS[1:]), "23 values for 24 points"),
        (written(savemat, {"X": MANY}), r"holds X \(24, 4\)"),
        (written(savemat, {"X": POINTS})[:200], "MATLAB file that cannot be read"),
        (zipped(**{"xl/workbook.xml": ""}), "Excel workbook"),
        (pickle.dumps(POINTS), "Python pickle"),
        (gzip.compress(b"X\n\0\0\0\3"), "R data file"),
        (b"PAR1\x15\x04", "Parquet"),
        (POINTS.tobytes(), "binary file"),
    ],
    ids=lambda case: case[:30] if isinstance(case, str) else "binary",
)
def test_doubtful_files_are_refused(read, content, cause):
    with pytest.raises(fm.InputError, match=cause):
        read(content)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("count;x;v\n" + lines("{w};{x};{v}"), {}),
        ("# a b weight\n" + lines("{x} {v} {w}"), {}),
        ("x,v,mass,weight\n" + lines("{x},{v},{w},{k}"), {"weights": "mass"}),
        ("q,p,x\n" + lines("{v},{x},{k}"), {"columns": ["p", "q"], "weights": WEIGHTS}),
        (written(np.savez, a=2 * POINTS, b=POINTS, w=WEIGHTS), {"columns": "b"}),
        (written(savemat, {"X": POINTS, "log_weights": np.log(WEIGHTS) - 900}), {}),
    ],
    ids=range(6),
)
def test_weights_in_files(read, content, options):
    found = read(content, **options)
    assert found.points.tolist() == POINTS.tolist()
    assert found.weights / found.weights[0] == pytest.approx(WEIGHTS / WEIGHTS[0])


@pytest.mark.parametrize(
    "source",
    [
        FRAME,
        FRAME.set_index("x"),
        FRAME.convert_dtypes().assign(when=pandas.Timestamp("2024"), kind="a"),
        pandas.concat([FRAME, FRAME.mean().to_frame("mean").T]),
        pandas.DataFrame(POINTS),
        FRAME.to_records(),
        FRAME.to_dict("list"),
        list(FRAME.itertuples()),
        POINTS.tolist(),
        POINTS.T,
    ],
    ids=lambda source: type(source).__name__,
)
def test_pythons_tables_are_matched_by_name(source):
    found = read_samples(fm.Samples(source, WEIGHTS if len(source) == len(WEIGHTS) else None), STATES)
    assert found.points.tolist() == POINTS.tolist() and found.warnings == []


def test_a_slash_does_not_spoil_a_closer_match(read):
    found = read("x/L,dx/dt,x [m]\n" + lines("{w},{v},{x}"), ["x", "dx_dt"])
    assert found.points.tolist() == POINTS.tolist()


# Three frames of a film, row by row. The middle one holds POINTS.
FILM = pandas.concat(
    [(FRAME + k - 1).assign(frame=k, t=0.1 * (k + 2), clock=f"10:0{k}", weight=WEIGHTS) for k in range(3)]
).sort_index(kind="stable")
AT_EACH_TIME = FILM[["t", "x", "v", "weight"]]


@pytest.mark.parametrize(
    ("source", "where"),
    [
        (FILM.to_csv(), {"frame": 1}),
        (FILM.to_csv(), {"clock": "10:01", "T": 0.3}),
        (AT_EACH_TIME.to_csv(sep=";", decimal=",", index=False), {"t": "3/10"}),
        (AT_EACH_TIME.to_csv(index=False, header=["time/s", "V1", "V2", "weight"]), {"time": 0.3}),
        (AT_EACH_TIME.assign(t=FILM.t + 1.7e9).to_csv(), {"t": 1.7e9 + 0.3}),
        (written(np.savez, X=FILM[STATES], t=FILM.t.astype("f4"), weight=FILM.weight), {"t": 0.3}),
        (FILM.drop(columns="t").set_index("frame", append=True), {"frame": 1}),
        (FILM.rename(columns={"clock": "date"})[["date", "v", "x", "weight"]], {"date": "10:01"}),
    ],
    ids=range(8),
)
def test_a_table_of_several_times_says_so_and_gives_the_one_picked(read, source, where):
    def reading(**options):
        if isinstance(source, str | bytes):
            return read(source, **options)
        return read_samples(fm.Samples(source, **options), STATES)

    pooled = reading()
    assert len(pooled.points) == len(FILM)
    assert len(pooled.warnings) == 1 and "mixes times" in pooled.warnings[0] and "has 3 of them" in pooled.warnings[0]
    assert reading(where={}).warnings == []
    picked = reading(where=where)
    assert picked.points == pytest.approx(POINTS, abs=1e-12) and (picked.weights == WEIGHTS).all()
    assert picked.warnings == [] and "48 of the rows, where" in picked.account


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ({"t": 0.33}, "no row has 0.33 in column 't', which runs from 0.2 to 0.4; the nearest is 0.3"),
        ({"clock": "noon"}, "no row has 'noon' .*10:00"),
        ({"frames": 1}, "no column 'frames'; did you mean 'frame'"),
        ({"t": [0.2, 0.3]}, "where.t: "),
        ({"t": np.nan}, "where"),
        (0.3, "where: expected a column's name"),
    ],
)
def test_a_time_that_is_not_there_is_refused(where, cause):
    with pytest.raises(fm.InputError, match=cause):
        read_samples(fm.Samples(FILM, where=where), STATES)


def test_one_table_serves_the_start_and_a_waypoint(tmp_path):
    AT_EACH_TIME.to_csv(tmp_path / "film.csv")
    start = "gaussians = [{ mean = [0.3, 0], covariance = 0.08 }]"
    picks = """samples = "film.csv"
where = { t = 0.2 }
[constants]
later = 0.3
[[waypoints]]
time = "later"
samples = "film.csv"
states = ["v"]
weights = false
where = { t = "later" }"""
    case, _ = fm.load_problem(edited(tmp_path, start, picks))
    case = pickle.loads(pickle.dumps(case))
    assert case.initial.points == pytest.approx(POINTS - 1)
    assert case.waypoints[0].target.points == pytest.approx(POINTS[:, 1:])


def test_a_masked_value_is_missing():
    with pytest.raises(fm.InputError, match=r"row 1: .* x is missing"):
        read_samples(fm.Samples(np.ma.masked_equal(POINTS, POINTS[0, 0])), STATES)


def test_what_was_read_is_said_and_an_ignored_number_is_warned_of(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("Trial\nid,v,x,weight [kg],weight\n" + lines("{k},{v},{x},7{w},{w}") + "Total,1,2,3,4")
    density = Density("target", fm.Samples(path), STATES, 1)
    assert density.notes == [
        f"target.samples: {path}: 24 points, x from column 'x', v from column 'v', weights from column 'weight'; "
        "left out 1 line of titles or comments, totals or statistics in line 27, column 'id', column 'weight [kg]'"
    ]
    (warning,) = density.warnings
    assert "'weight [kg]' was ignored" in warning and (density.weights == WEIGHTS).all()
    assert (problem().target.notes, problem().target.warnings, problem().target.weights) == ([], [], None)


def test_a_problem_file_names_columns_and_weights(tmp_path):
    (tmp_path / "a.csv").write_text("q,p,m\n" + lines("{v},{x},{w}"))
    start = "gaussians = [{ mean = [0.3, 0], covariance = 0.08 }]"
    case, _ = fm.load_problem(edited(tmp_path, start, 'samples = "a.csv"\ncolumns = ["p", "q"]\nweights = "m"'))
    assert (case.initial.points == POINTS).all() and (case.initial.weights == WEIGHTS).all()
    with pytest.raises(fm.InputError, match=r"initial.weights: .* only with samples"):
        fm.load_problem(edited(tmp_path, start, start + '\nweights = "m"'))


@pytest.mark.parametrize("n", [1, 4])
def test_importance_weights_give_the_weighted_density(n):
    x = np.random.default_rng(n).normal(size=(1500, n))
    wanted = multivariate_normal(np.full(n, 0.4), 0.6)
    density = Density("target", fm.Samples(x, wanted.pdf(x) / multivariate_normal(np.zeros(n)).pdf(x)), "abcd"[:n], 0)
    ((_, mean, covariance),) = density.components
    assert mean == pytest.approx(wanted.mean, abs=0.08) and covariance == pytest.approx(wanted.cov, abs=0.08)


@pytest.mark.parametrize("scale", [1e-200, 1e4], ids=["probabilities", "counts"])
def test_a_density_tabulated_on_a_grid_keeps_its_peaks(scale):
    x = np.stack(np.meshgrid(*[np.linspace(-2, 2, 21)] * 2), -1).reshape(-1, 2)
    exact = Density("target", [fm.Gaussian(mean, 0.05) for mean in ([-1, 0], [1, 0], [0, 1])], STATES, 0)
    weights = np.round(scale * exact(x)) if scale > 1 else scale * exact(x)
    fitted = Density("target", fm.Samples(x, weights), STATES, 0)
    assert len(fitted.components) == 3 and fitted(x + 0.1) == pytest.approx(exact(x + 0.1), abs=0.01)


@pytest.mark.parametrize(
    ("samples", "cause"),
    [
        (fm.Samples(np.ones(12)), "at one place"),
        (fm.Samples(MANY[:, 0], np.arange(24) < 5), "10 points of positive weight"),
        (fm.Samples(MANY[:, 0], [1, 2]), "one for each of the 24 points"),
        (fm.Samples(MANY[:, 0], np.zeros(24)), "all zero"),
        (fm.Samples(FRAME, "mass"), "no column 'mass'"),
        (fm.Samples(None), "shape"),
    ],
)
def test_samples_without_a_density_are_refused(samples, cause):
    with pytest.raises(fm.InputError, match=f"target.samples: .*{cause}"):
        Density("target", samples, ["x"], 0)(np.zeros((1, 1)))
