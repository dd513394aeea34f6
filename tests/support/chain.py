"""Exact costs for dx = u dt + σ dw through waypoints, by scaling the Gaussian kernel. None of this uses the solver."""

import numpy as np

X = np.linspace(-4, 4, 641)[:-1] + 1 / 160  # edges at multiples of 1/80 fall between the points


def normal(mean, variance):
    values = np.exp(-((X - mean) ** 2) / (2 * variance))
    return values / values.sum()


def cost_through(noise, start, stops):
    """Each stop has a `time`, and any of `masses`, their `penalty`, and a `cost`. The penalties are not counted."""
    lam, gaps = noise**2, np.diff([0] + [stop["time"] for stop in stops])
    steps = [np.exp(-((X[:, None] - X) ** 2) / (2 * lam * gap)) / normal_total(lam * gap) for gap in gaps]
    tolls = [np.exp(-stop.get("cost", 0 * X) / lam) for stop in stops]
    factors = [np.ones(len(X)) for _ in stops]

    def path():
        """φ at the start, and the masses at each stop."""
        phis = [tolls[-1] * factors[-1]]
        for k in reversed(range(len(stops))):
            phis.insert(0, steps[k] @ phis[0] * (tolls[k - 1] * factors[k - 1] if k else 1))
        masses, hat = [], start / phis[0]
        for k, step in enumerate(steps):
            hat = step @ hat
            masses.append(hat * phis[k + 1])
            hat = hat * tolls[k] * factors[k]
        return phis[0], masses

    for _ in range(300):
        for k, stop in enumerate(stops):
            if "masses" in stop:
                power = 1 / (1 + lam / stop.get("penalty", np.inf))
                factors[k] = (factors[k] * stop["masses"] / path()[1][k]) ** power
    phi, masses = path()
    return lam * (sum(own @ np.log(factor) for own, factor in zip(masses, factors, strict=True)) - start @ np.log(phi))


def normal_total(variance):
    return np.sqrt(2 * np.pi * variance) / (X[1] - X[0])
