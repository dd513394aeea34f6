"""Random floor plans and solids as Gmsh scripts, each with the size and the walls that it is drawn to have."""

from dataclasses import dataclass

import numpy as np

OCC = 'SetFactory("OpenCASCADE");\n'
CUT = "BooleanDifference{{ {kind}{{1}}; Delete; }}{{ {kind}{{2:{last}}}; Delete; }}\n"
ROOM = OCC + "Rectangle(1) = {0, 0, 0, 10, 6};\n"
BLOCK = OCC + "Box(1) = {0, 0, 0, 5, 3, 3};\n"
CRACK = "Mesh.MeshSizeMax = 1; Mesh {dim};\nPlugin(Crack).Dimension = {wall}; Plugin(Crack).PhysicalGroup = 9;\n"
CRACK += "Plugin(Crack).Run;\n"


@dataclass
class Drawing:
    """`walls` is their length or area, with both sides of thin ones. A plan is open near (1, 3) and (9, 3)."""

    text: str
    measure: float
    walls: float
    dim: int = 2


def loop(corners, first):
    """A curve loop numbered `first`, in the built-in kernel."""
    numbers = range(first, first + len(corners))
    points = "".join(f"Point({k}) = {{{x}, {y}, 0}};\n" for k, (x, y) in zip(numbers, corners, strict=True))
    lines = "".join(f"Line({k}) = {{{k}, {j}}};\n" for k, j in zip(numbers, np.roll(numbers, -1), strict=True))
    return f"{points}{lines}Curve Loop({first}) = {{{first}:{numbers[-1]}}};\n"


def area(corners):
    x, y = np.transpose(corners)
    return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2


def perimeter(corners):
    return np.linalg.norm(corners - np.roll(corners, 1, axis=0), axis=1).sum()


def cut(base, tools):
    kind = "Surface" if base is ROOM else "Volume"
    shapes = "".join(f"{name}({k}) = {{{', '.join(map(str, own))}}};\n" for k, (name, *own) in enumerate(tools, 2))
    return base + shapes + CUT.format(kind=kind, last=len(tools) + 1)


def comb(rng):
    """Partitions from either side, down to slivers, which leave many points in line on the outer walls."""
    widths = rng.choice([1e-4, 0.01, 0.115, 0.3], 4)
    depths = rng.uniform(1, 3.5, 4).round(2)
    tools = [("Rectangle", 2.5 + 1.5 * k, k % 2 * (6 - depths[k]), 0, widths[k], depths[k]) for k in range(4)]
    return Drawing(cut(ROOM, tools), 60 - widths @ depths, 32 + 2 * depths.sum())


def tangent_pillars(rng):
    """A stack of them, which touch the wall and each other."""
    radii = rng.uniform(0.2, 0.7, 3).round(2)
    tools = [("Disk", 5, y, 0, r) for y, r in zip(2 * radii.cumsum() - radii, radii, strict=True)]
    return Drawing(cut(ROOM, tools), 60 - np.pi * radii @ radii, 32 + 2 * np.pi * radii.sum())


def crates(rng):
    """They touch at their corners."""
    side = round(rng.uniform(0.4, 1.1), 2)
    tools = [("Rectangle", 3 + k * side, 1 + k * side, 0, side, side) for k in range(3)]
    return Drawing(cut(ROOM, tools), 60 - 3 * side**2, 32 + 12 * side)


def wedge_on_a_wall(rng):
    """Its tip lies on the wall, which has no point there."""
    wedge = np.array([[5, 0], [6, 3], [4, 3]]) + rng.uniform(-0.8, 0.8, (3, 2)).round(2) * [[1, 0], [1, 1], [1, 1]]
    text = loop([(0, 0), (10, 0), (10, 6), (0, 6)], 1) + loop(wedge, 11) + "Plane Surface(1) = {1, 11};\n"
    return Drawing(text, 60 - area(wedge), 32 + perimeter(wedge))


def jagged(rng):
    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    radii = np.where(abs(np.cos(angles)) > 0.9, 1, rng.uniform(0.4, 1, 24))
    corners = ([5, 3] + [5.5, 4] * (radii * [np.cos(angles), np.sin(angles)]).T).round(3)
    return Drawing(loop(corners, 1) + "Plane Surface(1) = {1};\n", area(corners), perimeter(corners))


def rooms_that_touch(rng):
    """Their sides overlap in part, and neither kernel is told to join them."""
    low, high = rng.uniform([0.5, 4], [2, 5.5]).round(2)
    rooms = [[(0, 0), (5, 0), (5, 6), (0, 6)], [(5, low), (10, low), (10, high), (5, high)]]
    text = loop(rooms[0], 1) + loop(rooms[1], 11) + "Plane Surface(1) = {1}; Plane Surface(2) = {11};\n"
    return Drawing(rng.choice(["", OCC]) + text, 30 + 5 * (high - low), 32)


def slit(rng):
    """The outer wall runs in and back out along one bent line."""
    path = np.array([[5, 0], [5, 1.5], [5, 3]]) + rng.uniform(-0.7, 0.7, (3, 2)).round(2) * [[1, 0], [1, 1], [1, 1]]
    corners = np.array([(0, 0), *path, *path[-2::-1], (10, 0), (10, 6), (0, 6)])
    return Drawing(loop(corners, 1) + "Plane Surface(1) = {1};\n", 60, perimeter(corners))


def cracked_arc(rng):
    """A free-standing screen, by the Crack plugin."""
    radius, half_angle = rng.uniform([1.5, 0.1], [2.5, 1.2]).round(2)
    text = ROOM + f"Circle(9) = {{4, 3, 0, {radius}, {-half_angle}, {half_angle}}}; Curve{{9}} In Surface{{1}};\n"
    text += "Physical Surface(1) = {1}; Physical Curve(9) = {9};\n" + CRACK.format(dim=2, wall=1)
    return Drawing(text, 60, 32 + 4 * radius * half_angle)


def touching_balls(rng):
    first, second = rng.uniform(0.3, 0.6, 2).round(2)
    tools = [("Sphere", 2.5, first, 1.5, first), ("Sphere", 2.5, 2 * first + second, 1.5, second)]
    volume = 45 - 4 / 3 * np.pi * (first**3 + second**3)
    return Drawing(cut(BLOCK, tools), volume, 78 + 4 * np.pi * (first**2 + second**2), 3)


def kept_tool(rng):
    """The column that was cut away is still in the model."""
    radius = round(rng.uniform(0.3, 0.9), 2)
    text = BLOCK + f"Cylinder(2) = {{2.5, 1.5, -1, 0, 0, 5, {radius}}};\n"
    text += "BooleanDifference(3) = { Volume{1}; }{ Volume{2}; }; Physical Volume(1) = {3};\n"
    return Drawing(text, 45 - 3 * np.pi * radius**2, 78 + 2 * np.pi * radius * (3 - radius), 3)


def rounded_block(rng):
    """By Steiner's formula, from the block inside it."""
    r = round(rng.uniform(0.3, 0.6), 2)
    a, b, c = np.array([5, 3, 3]) - 2 * r
    faces, edges = 2 * (a * b + b * c + c * a), a + b + c
    volume = a * b * c + faces * r + np.pi * edges * r**2 + 4 / 3 * np.pi * r**3
    walls = faces + 2 * np.pi * edges * r + 4 * np.pi * r**2
    return Drawing(BLOCK + f"Fillet{{1}}{{1:12}}{{{r}}}\n", volume, walls, 3)


def cracked_baffle(rng):
    """It may be narrower than the cells."""
    width, height = rng.uniform([0.2, 1], [1.5, 2]).round(2)
    text = BLOCK + f"Rectangle(9) = {{2, 0.5, 1.5, {width}, {height}}}; Surface{{9}} In Volume{{1}};\n"
    text += "Physical Volume(1) = {1}; Physical Surface(9) = {9};\n" + CRACK.format(dim=3, wall=2)
    return Drawing(text, 45, 78 + 2 * width * height, 3)


PLANS = [comb, tangent_pillars, crates, wedge_on_a_wall, jagged, rooms_that_touch, slit, cracked_arc]
SOLIDS = [touching_balls, kept_tool, rounded_block, cracked_baffle]


def as_saved(drawing, rng):
    """In other units, and with one of the endings that scripts have."""
    unit = rng.choice([1, 0.001, 100])
    mesh = f"Mesh {drawing.dim};\n" * ("Crack" not in drawing.text)
    ending = rng.choice(["", mesh, mesh + 'Save "a.msh";\nExit;\n'])
    text = f"{drawing.text}Mesh.ScalingFactor = {unit};\n{ending}"
    return Drawing(text, drawing.measure * unit**drawing.dim, drawing.walls * unit ** (drawing.dim - 1), drawing.dim)
