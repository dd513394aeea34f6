"""Models as SciPy and scikit-learn have them, and densities that need a second look."""

import functools
import math
import pickle

import numpy as np
import pandas
import pytest
from helpers import brownian_bridge_cost, problem, solve, unflown
from mpi4py import MPI
from scipy import stats
from sklearn.decomposition import PCA
from sklearn.mixture import BayesianGaussianMixture, GaussianMixture
from sklearn.neighbors import KernelDensity

import fem_memhorn as fm
from fem_memhorn.driver.schemes import choose_scheme

RNG = np.random.default_rng(0)
X = RNG.uniform(-1, 1, (40, 2))
POINTS = RNG.normal(size=(200, 2)) @ [[0.5, 0.2], [0, 0.3]] + [0.4, 0]
ANGLES = RNG.normal(2, 0.3, (300, 1))
RING = fm.Box([[-np.pi, np.pi]], periodic="x")
LOG_NORMAL = "exp(-log(x)^2/0.2)/x"

pytestmark = pytest.mark.filterwarnings("ignore:.*once for each point")


def line(**changes):
    ends = {"initial": fm.Gaussian([0], 0.1), "target": fm.Gaussian([1], 0.1)}
    return problem(**{"states": ["x"], "drift": [0], "input": 1, "noise": 0.5, "domain": None} | ends | changes)


def warnings_for(case):
    return " ".join(choose_scheme(MPI.COMM_SELF, case, fm.Settings(), lambda _: None).traits.warnings)


def pendulum(y, t, damping=0.0):
    angle, rate = y
    return [rate, t - damping * rate - math.sin(angle)]


@pytest.mark.parametrize(
    "drift",
    [
        pendulum,
        functools.partial(pendulum, damping=0),
        lambda state, time: np.c_[state[:, 1], time - np.sin(state[:, 0])],
        lambda T, _t: pendulum(T, _t),
        lambda u, tau: pendulum(u, tau),
        lambda s, y: pendulum(y, s),
        lambda a, b: pendulum(b, a),
        lambda *both: pendulum(*both[::-1]),
    ],
)
def test_the_names_of_a_functions_parameters_give_their_order(drift):
    assert problem(drift=drift).drift(2, X) == pytest.approx(np.c_[X[:, 1], 2 - np.sin(X[:, 0])])


@pytest.mark.parametrize(
    "drift", [lambda y, t: -y, lambda y, t: [-y[0]], lambda x, _: -x, lambda _, v: -v, lambda x, y: -y]
)
def test_one_state_in_either_order(drift):
    assert line(drift=drift).drift(2, X[:, :1]) == pytest.approx(-X[:, :1])


@pytest.mark.parametrize("drift", [lambda a, b: -a, lambda a, b: -a[0], lambda *both: -both[0], lambda x, u: u - x])
@pytest.mark.parametrize("key", ["drift", "state_cost"])
def test_a_function_that_may_take_the_time_for_the_state_is_refused_with_the_fix(key, drift):
    with pytest.raises(fm.InputError, match=rf"{key}: .* called as \(t, x\)"):
        getattr(line(**{key: drift}), key)(2, X[:, :1])


def test_a_function_of_the_separate_states_is_refused():
    with pytest.raises(fm.InputError, match="all the states in one array"):
        problem(state_cost=lambda x, y: x**2).state_cost(2, X)


@pytest.mark.parametrize("noise", [lambda t, _: t, lambda s, x: s, lambda a, b: 2, lambda a, b: a * np.eye(2)])
def test_a_function_of_the_time_alone_is_still_taken(noise):
    assert problem(noise=noise).noise(2, X).tolist() == [[[2, 0], [0, 2]]]


@pytest.mark.parametrize(
    "model",
    [
        stats.norm(1, 0.3),
        stats.norm,
        stats.lognorm(0.3),
        stats.uniform(-0.5, 1),
        stats.rv_histogram(np.histogram(POINTS[:, 0]), density=False),
        stats.gaussian_kde(POINTS[:, 0]),
        stats.multivariate_normal(0.2, 0.1),
        stats.Normal(mu=1, sigma=0.3),
        stats.Mixture([stats.Normal(mu=-1, sigma=0.3), stats.Uniform(a=0, b=1)]),
    ],
    ids=lambda model: type(model).__name__,
)
def test_scipys_distributions_of_one_state(model):
    assert line(target=model).target(X[:, :1]) == pytest.approx(model.pdf(X[:, 0]))


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (normal := stats.multivariate_normal([0.5, 0], [[0.2, 0.1], [0.1, 0.3]]), normal.pdf(X)),
        (student := stats.multivariate_t([0.5, 0], df=5), student.pdf(X)),
        (kde := stats.gaussian_kde(POINTS.T, weights=POINTS[:, 0] ** 2), kde(X.T)),
        (stats.norm([0.5, 0], 0.3), stats.multivariate_normal([0.5, 0], 0.09).pdf(X)),
        (stats.laplace([0.5, 0]), np.exp(-abs(X - [0.5, 0]).sum(1)) / 4),
    ],
)
def test_scipys_distributions_of_two_states(model, expected):
    assert pickle.loads(pickle.dumps(problem(initial=model))).initial(X) == pytest.approx(expected)


def folded(parent, method):
    """A subclass whose density at x is its parent's at |x|, through that method alone."""

    def own(self, x, *parameters, **options):
        return getattr(parent, method)(self, abs(x), *parameters, **options)

    return type("Folded", (parent,), {method: own})


KDE = stats.gaussian_kde(POINTS.T)
NORMAL = stats.multivariate_normal([0.5, 0.5], 0.09)
MIXTURE = GaussianMixture(2, random_state=0).fit(POINTS)


def folded_mixture(method):
    model = folded(GaussianMixture, method)()
    vars(model).update(vars(MIXTURE))
    return model


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        *((folded(type(KDE), name)(POINTS.T), KDE(abs(X.T))) for name in ("evaluate", "pdf", "logpdf", "__call__")),
        *((folded(type(NORMAL), name)(NORMAL.mean, 0.09), NORMAL.pdf(abs(X))) for name in ("pdf", "logpdf")),
        *(
            (folded(stats.Normal, name)(mu=NORMAL.mean, sigma=0.3), NORMAL.pdf(abs(X)))
            for name in ("pdf", "logpdf", "_pdf_formula")
        ),
        (folded(type(stats.norm), "pdf")(name="norm")(NORMAL.mean, 0.3), NORMAL.pdf(abs(X))),
        *(
            (folded_mixture(name), np.exp(MIXTURE.score_samples(abs(X))))
            for name in ("score_samples", "_estimate_log_prob")
        ),
    ],
    ids=range(12),
)
def test_a_subclass_keeps_its_own_density(model, expected):
    assert X.min() < 0
    assert problem(target=model).target(X) == pytest.approx(expected)


def test_a_method_set_on_one_model_counts_and_an_idle_subclass_stays_gaussian():
    kde = stats.gaussian_kde(POINTS.T)
    kde.evaluate = lambda x: KDE(abs(x))
    assert problem(target=kde).target(X) == pytest.approx(KDE(abs(X.T)))
    labelled = type("Labelled", (GaussianMixture,), {"label": "mine"})(2, random_state=0).fit(POINTS)
    assert len(problem(target=labelled).target.components) == 2


@pytest.mark.parametrize(
    "model",
    [
        *(GaussianMixture(3, covariance_type=kind, random_state=0) for kind in ("full", "tied", "diag", "spherical")),
        KernelDensity(bandwidth=0.3),
    ],
)
@pytest.mark.parametrize("names", [["a", "b"], ["y", "X [m]"]])
def test_scikit_learns_models_with_their_columns_in_any_order(model, names):
    model.fit(pandas.DataFrame(POINTS, columns=names))
    expected = np.exp(model.score_samples(pandas.DataFrame(X if "a" in names else X[:, ::-1], columns=names)))
    assert problem(target=model).target(X) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (stats.norm(0, 1), "has 1 dimension.* each of x, y"),
        (stats.gaussian_kde(POINTS[:, 0]), "has 1 dimension"),
        (stats.multivariate_normal([0, 0, 0]), "has 3 dimension"),
        (stats.norm([0, 0], -1), "out of range"),
        (stats.poisson(3), "discrete"),
        (stats.multivariate_normal, "family of distributions"),
        (BayesianGaussianMixture(), "not fitted"),
        (PCA(), "PCA is no density"),
    ],
)
def test_a_model_that_is_no_density_of_the_states_is_refused(model, cause):
    with pytest.raises(fm.InputError, match=f"target: .*{cause}"):
        problem(target=model)


def test_a_kernel_estimate_is_steered_to_as_it_is():
    """Its two kernels all but coincide, so that it is a Gaussian."""
    kde = stats.gaussian_kde([0.999, 1.001], bw_method=math.sqrt(0.1 / 2e-6))
    with unflown():
        assert solve(line(target=kde), fm.Settings()).cost == pytest.approx(brownian_bridge_cost(1, 0.1, 0.5), rel=2e-3)


@pytest.mark.parametrize(
    ("formula", "gap", "limit"),
    [
        (LOG_NORMAL, 0, 0),
        (LOG_NORMAL, -1e-17, 0),
        ("exp(-log(x)^2/8)/x", 0, 0),
        ("exp(-1/x)/x^3", 0, 0),
        ("exp(-log(x/(1 - x))^2)/(x*(1 - x))", 1, 0),
        ("-x*log(x)", 0, 0),
        ("(sin(x)/x)^2", 0, 1),
        ("(1 - cos(x))/x^2", 0, 0.5),
        (lambda x: np.exp(-(np.log(x) ** 2)) / x, 0, 0),
    ],
)
def test_a_density_takes_its_limit_where_it_is_zero_over_zero(formula, gap, limit):
    density = line(target=formula).target
    assert density(np.array([[gap], [0.5]])) == pytest.approx([limit, *density(np.array([[0.5]]))], rel=1e-3, abs=1e-9)


def test_a_limit_along_walls_and_in_their_corner():
    density = problem(target="exp(-log(x)^2 - log(y)^2)/(x*y)").target
    assert density(np.array([[0, 0], [0, 1], [1, 0], [1, 1.0]])) == pytest.approx([0, 0, 0, 1])


@pytest.mark.parametrize(
    ("formula", "place", "cause"), [(LOG_NORMAL, -0.1, "NaN"), ("x/x^2", 0, "NaN"), ("-log(x)", 0, "infinite")]
)
def test_a_density_with_no_limit_is_still_refused(formula, place, cause):
    with pytest.raises(fm.InputError, match=f"is {cause} at x = {place}"):
        line(target=formula).target(np.array([[place], [0.5]]))


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"target": fm.Samples(np.degrees(ANGLES))}, "target.samples: the values of 'x' run from"),
        ({"initial": fm.Samples(10 * (ANGLES - 2))}, "if they are in degrees"),
        ({"target": fm.Gaussian([90], 0.1)}, "if they are in degrees"),
        ({"target": fm.Samples(ANGLES), "domain": fm.Box([[0, 360]], periodic="x")}, "if they are in radians"),
        ({"target": "exp(-(x - 3)^2/0.32)"}, "target: the formula is not periodic in 'x'"),
        ({"initial": "exp(-x^2/8)"}, "initial: the formula is not periodic"),
        ({"target": stats.laplace(-3, 0.3)}, "not periodic"),
    ],
)
def test_doubts_on_a_ring_are_warned_of(changes, said):
    assert said in warnings_for(line(**{"domain": RING} | changes))


@pytest.mark.parametrize(
    "target",
    [
        fm.Samples(ANGLES + 4),
        fm.Samples(np.linspace(0, 2 * np.pi, 100)),
        stats.norm(3, 0.4),
        stats.vonmises(4, loc=3),
        "exp(4*cos(x - 3))",
        "exp(-(x - 1)^2/0.32)",
        "(0 < x < pi)",
        "1",
    ],
)
def test_sound_densities_on_a_ring_get_no_warning(target):
    assert warnings_for(line(domain=RING, target=target)) == ""


def test_the_seam_is_sought_where_the_other_states_have_their_mass():
    box = fm.Box([[-np.inf, np.inf], [0, 2 * np.pi]], periodic="y")
    case = problem(domain=box, target="exp(-((x - 5)^2 + y^2)/0.2)", target_states=["y", "x"])
    assert "not periodic in 'y'" in warnings_for(case)


@pytest.mark.parametrize(
    ("case", "state"),
    [
        (line(target="(1 + x^2)^-1.25"), "x"),
        (line(target=stats.t(2)), "x"),
        (line(target=stats.halfcauchy(), domain=fm.Box([[0, np.inf]])), "x"),
        (problem(target="exp(-x^2)*(1 + y^2)^-1.4", domain=None), "y"),
        (problem(target=stats.multivariate_t([0, 0], df=2), domain=None), "x"),
    ],
)
def test_a_hard_target_with_no_variance_is_refused(case, state):
    with pytest.raises(fm.InputError, match=f"target: .* '{state}' has no variance"):
        warnings_for(case)


def test_other_heavy_tails_are_taken():
    assert "may be infinite" in warnings_for(line(initial=stats.t(2)))
    assert warnings_for(line(target=stats.t(2), penalty=10)) == ""
    assert warnings_for(line(target=stats.cauchy(), domain=fm.Box([[-5, 5]]))) == ""
    for target in (stats.t(3), "exp(-x^2) + 1e-12"):
        assert warnings_for(line(target=target)) == ""
