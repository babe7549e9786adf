"""Random specimens of continuous shapes, for trying a recipe on something that it has not seen."""

import math

import numpy as np

from cssi_dask.simulation.shapes import Box, Cylinder, Group, Specimen, Sphere


def random_specimen(seed: int, diameter_nm: float, height_nm: float, parts: int = 6) -> Group:
    """Boxes, cylinders and spheres of unit density that stand on the substrate and do not overlap."""
    random = np.random.default_rng(seed)
    shapes: list[Specimen] = []
    footprints: list[tuple[float, float, float, float]] = []
    for _ in range(1000 * parts):
        kind, top = random.integers(4), height_nm * random.uniform(0.3, 0.98)
        x, y = (diameter_nm * random.uniform(-0.42, 0.42, 2)).tolist()
        dx, dy = (diameter_nm * random.uniform(0.06, 0.22, 2)).tolist()
        shape: Specimen = Box((x - dx, x + dx), (y - dy, y + dy), (0, top))
        if kind == 2:
            shape, dy = Cylinder((x, y), 2 * dx, (0, top)), dx
        elif kind == 3:
            dx = dy = min(dx, 0.49 * height_nm)
            shape = Sphere((x, y, dx), 2 * dx)
        apart = all(abs(x - a) > dx + da or abs(y - b) > dy + db for a, b, da, db in footprints)
        if apart and math.ceil(shape.radius_nm) <= diameter_nm / 2:
            shapes.append(shape)
            footprints.append((x, y, dx, dy))
        if len(shapes) == parts:
            break
    return Group(shapes)
