"""Random problems with several ways out, edges, pulses, long tails or round obstacles, each with its exact cost."""

import dataclasses

import numpy as np
from hopf_cole import FACE, Regulator, bridge_cost, planar_cost, round_obstacle_cost, round_window_cost
from scipy import stats

import fem_memhorn as fm

WALL = 2.0


def draws(rng):
    return lambda low, high, unit=0.01: round(round(rng.uniform(low, high) / unit) * unit, 6)


def plain(rng, walls=False):
    """A mild problem, to which each family adds its own difficulty."""
    r = draws(rng)
    drift = f"{r(-0.8, 0.1)}*{{x}} + {r(-0.5, 0.5)}*sin(2*{{x}} + {r(0, 6)})"
    costs = f"{rng.choice([0, r(0.1, 0.6)])}*{{x}}**2", f"{r(0.4, 1.5)}*({{x}} - {r(-0.8, 0.8)})**2"
    return Regulator(drift, *costs, r(0.4, 0.8), r(-0.6, 0.6), r(0.04, 0.15), wall=WALL if walls else np.inf)


def wells(rng, duration=None):
    r = draws(rng)
    bowls = ", ".join(f"{r(0.5, 3)}*({{x}} - {r(-3, 3)})**2 + {r(0, 1.5)}" for _ in range(2))
    drifts = ["0", f"{r(0.3, 1.5)}*({{x}} - {{x}}**3)", f"{r(0.5, 2)}*sin({r(1, 3)}*{{x}})", f"-{r(0.2, 1)}*{{x}}"]
    hills = ["0", f"{r(1, 6)}*exp(-({{x}} - {r(-1.5, 1.5)})**2/{r(0.05, 0.3)})"]
    ends = [f"min({bowls})", f"{r(0.3, 2)}*({{x}}**2 - {r(1, 4)})**2 + {r(-0.5, 0.5)}*{{x}} + 1.2"]
    parts = (str(rng.choice(options)) for options in (drifts, hills, ends))
    return Regulator(*parts, r(0.3, 0.8), r(-1.5, 1.5), r(0.02, 0.2), duration or r(1, 3))


def far_reward(rng):
    """A dip in the terminal or the state cost, many standard deviations away, and about worth the way."""
    r, line = draws(rng), plain(rng)
    place = rng.choice([-1, 1]) * r(2.5, 4)
    dip = f"{r(0.5, 1.5) * place**2:.2f}*(1 - exp(-({{x}} - {place})**2/{r(0.1, 0.6)}))"
    costs = ("0", dip) if rng.random() < 0.6 else (dip, "0.1*{x}**2")
    return dataclasses.replace(line, drift="0", state_cost=costs[0], terminal_cost=costs[1], duration=r(1, 2), reach=8)


def terminal_edge(rng, walls=False):
    """A step or a window, from under one λ high to some tens."""
    r, line = draws(rng), plain(rng, walls)
    place, height = r(-0.9, 0.9, FACE), np.exp(rng.uniform(np.log(0.3), np.log(5)))
    shape = rng.choice([f"{{x}} > {place}", f"{{x}} < {place}", f"abs({{x}} - {place}) > {r(0.15, 0.5, FACE)}"])
    return dataclasses.replace(line, terminal_cost=f"{height:.2f}*({shape}) + {rng.choice([0, 0.3])}*{{x}}**2")


def drift_edge(rng, walls=False):
    """Dry friction, a watershed, or a band of current."""
    r, line = draws(rng), plain(rng, walls)
    place = r(-0.5, 0.5, FACE)
    shape = rng.choice([f"({{x}} > {place}) - 0.5", f"abs({{x}} - {place}) < {r(0.15, 0.4, FACE)}"])
    return dataclasses.replace(line, drift=f"{line.drift} + {rng.choice([-1, 1]) * r(0.7, 2.5)}*({shape})")


def pulse(rng, walls=False):
    """A gust or a cost, square or Gaussian, that lasts from 0.2% to 5% of the horizon."""
    r, line = draws(rng), plain(rng, walls)
    at, width = r(0.15, 0.85), round(np.exp(rng.uniform(np.log(0.002), np.log(0.05))), 4)
    shape, breaks = f"({at} < t)*(t < {at + width:.4f})/{width}", (at, round(at + width, 4))
    if rng.random() < 0.5:
        shape, breaks = f"exp(-((t - {at})/{width / 2})**2)/{width}", tuple(at + width * np.linspace(-2.5, 2.5, 31))
    if rng.random() < 0.5:
        return dataclasses.replace(line, drift=f"{line.drift} + {r(-1, 1)}*{shape}", breaks=breaks)
    cost = f"{line.state_cost} + {r(0.5, 4)}*{shape}*({{x}} - {r(-0.7, 0.7)})**2"
    return dataclasses.replace(line, state_cost=cost, breaks=breaks)


def of_regulators(*lines):
    """Independent states, whose costs add."""
    states = ["x", "y", "z"][: len(lines)]

    def each(key):
        return [getattr(line, key).format(x=name) for line, name in zip(lines, states, strict=True)]

    problem = fm.Problem(
        states=states,
        horizon=[0, lines[0].duration],
        drift=each("drift"),
        input=1,
        noise=np.diag([line.noise for line in lines]),
        state_cost=" + ".join(each("state_cost")),
        terminal_cost=" + ".join(each("terminal_cost")),
        initial=fm.Gaussian([line.mean for line in lines], np.diag([line.variance for line in lines])),
        domain=fm.Box([[-line.wall, line.wall] for line in lines]),
    )
    return problem, sum(line.cost() for line in lines)


def in_the_plane(noise, initial, **entries):
    return fm.Problem(states=["x", "y"], horizon=[0, 1], drift=[0, 0], input=1, noise=noise, initial=initial, **entries)


def gap(rng):
    """A costly wall across the way, with a gap well to one side."""
    r = draws(rng)
    thickness, place, width = r(0.1, 0.2, 0.05), rng.choice([-1, 1]) * r(1, 2, 0.05), r(0.25, 0.45, 0.05)
    wall = f"{r(60, 150, 1)}*(abs(x) < {thickness})*(abs(y - {place}) > {width})"
    goal, noise, mean, variance = f"{r(3, 6)}*((x - 1.2)**2 + y**2)", r(0.45, 0.6), [-r(1, 1.4), 0], r(0.02, 0.05)
    problem = in_the_plane(noise, fm.Gaussian(mean, variance), state_cost=wall, terminal_cost=goal)
    return problem, planar_cost(wall, goal, noise, mean, variance)


def round_window(rng, walls):
    """An edge that follows no axis. Any walls are out of reach."""
    r = draws(rng)
    height, radius, distance, noise, variance = r(0.4, 1.5), r(0.4, 0.8), r(0.3, 1), r(0.45, 0.6), r(0.04, 0.1)
    angle = rng.uniform(0, 2 * np.pi)
    cost = f"{height}*(hypot(x - {distance * np.cos(angle)}, y - {distance * np.sin(angle)}) > {radius})"
    domain = fm.Box([[-3.5, 3.5]] * 2) if walls else None
    problem = in_the_plane(noise, fm.Gaussian([0, 0], variance), terminal_cost=cost, domain=domain)
    return problem, round_window_cost(height, radius, distance, noise, variance)


def round_obstacle(rng):
    r = draws(rng)
    radius, noise, angle = r(0.3, 0.55), r(0.5, 0.8), rng.uniform(0, np.pi)
    ends = [(side * (radius + r(0.6, 0.9)), r(0.03, 0.06)) for side in (-1, 1)]
    start, target = (fm.Gaussian([m * np.cos(angle), m * np.sin(angle)], v) for m, v in ends)
    domain = fm.Box([[-3, 3]] * 2, holes=[fm.Hole([0, 0], radius)])
    return in_the_plane(noise, start, target=target, domain=domain), round_obstacle_cost(radius, noise, *ends)


def long_tail(rng):
    r = draws(rng)
    mean, variance, noise, scale = r(-0.5, 0.5), r(0.05, 0.2), r(0.4, 0.8), r(0.6, 1.2)
    if rng.random() < 0.5:
        width = r(0.3, 0.7)
        target = stats.lognorm(width, scale=scale)
        formula = f"(x > 0)*exp(-log(max(x, 1e-9)/{scale})^2/(2*{width}^2))/max(x, 1e-9)"
    else:
        freedom, centre = r(4, 8, 0.5), r(0.5, 1.5)
        target = stats.t(freedom, centre, scale / 2)
        formula = f"(1 + ((x - {centre})/{scale / 2})^2/{freedom})^(-({freedom} + 1)/2)"
    start = fm.Gaussian([mean], variance)
    problem = fm.Problem(states=["x"], horizon=[0, 1], drift=[0], input=1, noise=noise, initial=start, target=formula)
    return problem, bridge_cost(stats.norm(mean, np.sqrt(variance)), target, noise)


# For each family, how many problems and how to draw one. Two states between walls are solved on a mesh.
FAMILIES = {
    "wells": (6, lambda rng: of_regulators(wells(rng))),
    "wells, two states": (1, lambda rng: of_regulators(wells(rng, 1), wells(rng, 1))),
    "wells, three states": (1, lambda rng: of_regulators(wells(rng, 1), plain(rng), plain(rng))),
    "far rewards": (4, lambda rng: of_regulators(far_reward(rng))),
    "gaps": (1, gap),
    "tails": (4, long_tail),
    "terminal edges": (5, lambda rng: of_regulators(terminal_edge(rng, rng.random() < 0.3))),
    "drift edges": (4, lambda rng: of_regulators(drift_edge(rng, rng.random() < 0.3))),
    "terminal edges, two states": (1, lambda rng: of_regulators(terminal_edge(rng), plain(rng))),
    "terminal edges, mesh": (1, lambda rng: of_regulators(terminal_edge(rng, True), plain(rng, True))),
    "drift edges, mesh": (1, lambda rng: of_regulators(drift_edge(rng, True), plain(rng, True))),
    "round edges": (1, lambda rng: round_window(rng, False)),
    "round edges, mesh": (1, lambda rng: round_window(rng, True)),
    "pulses": (5, lambda rng: of_regulators(pulse(rng, rng.random() < 0.3))),
    "pulses, mesh": (2, lambda rng: of_regulators(pulse(rng, True), plain(rng, True))),
    "pulses, three states": (1, lambda rng: of_regulators(pulse(rng), plain(rng), plain(rng))),
    "round obstacles": (2, round_obstacle),
}
