"""Preconditioned conjugate gradients that can be stopped, saved and continued bit for bit."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cssi_dask.arrays import Array

Operator = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class SolverState:
    """Everything that the next iteration needs. `energy` is residual . preconditioned residual."""

    solution: Array
    residual: Array
    direction: Array
    energy: float
    initial_energy: float
    iterations: int

    @property
    def relative_residual(self) -> float:
        """The residual relative to the right-hand side, both in the preconditioner's norm."""
        return math.sqrt(max(self.energy, 0) / self.initial_energy) if self.initial_energy > 0 else 0.0


def conjugate_gradients(
    operator: Operator,
    rhs: Array,
    *,
    tolerance: float,
    max_iterations: int,
    preconditioner: Operator | None = None,
    start: Array | SolverState | None = None,
    callback: Callable[[SolverState], None] | None = None,
) -> SolverState:
    """Solve operator(x) = rhs for a positive semi-definite operator.

    Complex arrays are treated as pairs of reals, so the operator need only be linear over the reals.
    `start` is a first guess, or a state that `callback` was handed in an earlier call.
    """
    precondition = preconditioner or (lambda residual: residual)
    if isinstance(start, SolverState):
        state = start
    else:
        residual = rhs if start is None else rhs - operator(start)
        direction = precondition(residual)
        energy = _dot(residual, direction)
        initial = energy if start is None else _dot(rhs, precondition(rhs))
        solution = np.zeros_like(rhs) if start is None else start
        state = SolverState(solution, residual, direction, energy, initial, 0)

    while state.relative_residual > tolerance and state.iterations < max_iterations:
        image = operator(state.direction)
        curvature = _dot(state.direction, image)
        if not curvature > 0:  # Only round-off is left to fit.
            break
        step = state.energy / curvature
        residual = state.residual - step * image
        preconditioned = precondition(residual)
        energy = _dot(residual, preconditioned)
        state = SolverState(
            state.solution + step * state.direction,
            residual,
            preconditioned + energy / state.energy * state.direction,
            energy,
            state.initial_energy,
            state.iterations + 1,
        )
        if callback:
            callback(state)
    return state


def _dot(a: Array, b: Array) -> float:
    return float(np.vdot(a, b).real)
