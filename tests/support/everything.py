"""A problem that gives every parameter. Each has two values, which differ as little as a user's edit might."""

import fem_memhorn as fm

ENTRIES = {
    "states": (["x", "y"], ["y", "x"]),
    "horizon": ([1e9, 1e9 + 1], [1e9, 1e9 + 1.001]),
    "drift": (["y", "-a*x"], ["y", "-a*x + (x > 50)"]),
    "input": ([[1, 0], [0, 1]], [[1, 1e-12], [0, 1]]),
    "noise": ("0.5 + 0.1*sin(x)", "0.5 + 0.1*sin(y)"),
    "initial": (fm.Gaussian([0, 0], 0.1), [fm.Gaussian([0, 0], 0.1), fm.Gaussian([40, 0], 0.1, 1e-9)]),
    "target": ("exp(-x^2 - y^2)", "exp(-x^2 - y^2)*(x < 30)"),
    "domain": (fm.Box([[-2, 2], [-2, 2]]), fm.Box([[-2, 2], [-2, 2]], [fm.Hole([1, 1], 1e-5)])),
    "state_cost": ("x^2*(t < 1e9 + 0.65)", "x^2*(t <= 1e9 + 0.65)"),
    "control_weight": (1, 1 + 1e-12),
    "penalty": (10, 10 + 1e-9),
    "floor": (1e-4, 1.00000001e-4),
    "constants": ({"a": 1}, {"a": 1 + 1e-12}),
    "input_limits": ([[-1, 1], [-1, 1]], [[-1, 1], [-1, 1 + 1e-12]]),
    "terminal_cost": ("x - y", "y - x"),
    "target_states": (["x", "y"], ["y", "x"]),
}
WAYPOINT = {
    "time": (1e9 + 0.5, 1e9 + 0.5001),
    "target": (fm.Samples([[k**0.5] for k in range(30)]), fm.Samples([[k**0.5 + 1e-12] for k in range(30)])),
    "states": ("x", "y"),
    "penalty": (3, None),
    "cost": ("x/(1 + y^2)", "(1 + y^2)/x"),
}
CROWD = {
    "cost": ("rho", "min(rho, 1e6)"),
    "pair_cost": ("(x - x_other)^2", "(x - y_other)^2"),
    "pair_drift": ([0, "y_other - y"], ["y_other - y", 0]),
}


def whole_problem(edited=None):
    """With the second of those two values, if they are given."""

    def chosen(entries):
        return {name: values[values is edited] for name, values in entries.items()}

    return fm.Problem(**chosen(ENTRIES), waypoints=[fm.Waypoint(**chosen(WAYPOINT))], crowd=fm.Crowd(**chosen(CROWD)))
