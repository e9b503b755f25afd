"""What a solved block adds to the objective, and to the columns' normal equations."""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import numpy as np

from .._blocks.block import Part
from .._blocks.matrices import Matrix
from .._blocks.terms import NormalEquations
from .._execution.executor import add
from .._typing import Array
from .rows import Solved, normal_equations


def residual_matrix(solved: Solved, part: Part) -> Matrix:
    if solved.V.shape[1] == 1 and not solved.V.any():  # no model yet
        return part.term.weighted_values()
    return part.term.weighted_residuals(solved.U, part.view(solved.V, solved.rank))


class Value(NamedTuple):
    objective: float  # without the columns' penalty, which is no sum over rows
    row_gram: Array  # U'U, (width, width)


def value(solved: Solved) -> Value:
    U, rank = solved.U, solved.rank
    error = sum(p.term.squared_error(U, p.view(solved.V, rank)) for p in solved.parts)
    U = U.astype(float, copy=False)
    row_gram = np.dot(U.T, U)  # `@` would hold the GIL, as its result is small
    penalty = solved.form.row_penalty(rank) @ row_gram.diagonal()[:-1]
    return Value((error + penalty) / 2, row_gram)


def column_equations(solved: Solved, column_intercept: Array) -> NormalEquations:
    """Return the normal equations of each column with the rows held fixed."""
    parts = [Part(term.T, has_offsets) for term, has_offsets in solved.parts]
    V = solved.form.as_columns(solved.U).astype(solved.U.dtype, copy=False)
    grams, rhs = normal_equations(parts, V, column_intercept, solved.rank)
    return NormalEquations(grams.astype(float, copy=False), rhs.astype(float, copy=False))


def residual_images(solved: Solved, directions: Array) -> Array:
    """Return ``E @ directions`` for the matrix ``E`` of weighted residuals."""
    return reduce(
        add, (residual_matrix(solved, part) @ directions for part in solved.parts)
    )


def residual_gram(solved: Solved, directions: Array | None) -> Array:
    """Return ``E'E @ directions``, or ``E'E`` itself."""
    errors = [residual_matrix(solved, part) for part in solved.parts]
    if directions is None:
        if len(errors) == 1 and isinstance(errors[0], np.ndarray):
            return (errors[0].T @ errors[0]).astype(float, copy=False)
        directions = np.eye(len(solved.V))
    images = reduce(add, (E @ directions for E in errors))
    return reduce(add, (E.T @ images for E in errors)).astype(float, copy=False)


def column_errors(solved: Solved) -> Array:
    terms = [part.term for part in solved.parts if part.has_offsets]
    return np.asarray(sum(term.column_errors(solved.U, solved.V) for term in terms))
