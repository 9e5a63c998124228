"""The determinant and the inertia of the user's matrix, from those of the real one that is stored."""

from __future__ import annotations

import cmath
import math
from typing import Any

import numpy as np

from tlrdask.linalg.summary import Summary
from tlrdask.tiles.form import Form


def log_magnitude(form: Form, summary: Summary) -> np.float64:
    return np.float64(summary.log_determinant / form.parts)


def inertia(form: Form, summary: Summary) -> tuple[int, int, int]:
    """Each eigenvalue of a Hermitian matrix is stored twice."""
    positive, negative, _ = (count // form.parts for count in summary.inertia)
    return positive, negative, summary.layout.n // form.parts - positive - negative


def sign(form: Form, summary: Summary) -> Any:
    half_turns = math.fsum(summary.notes.get("phase", {}).values())
    if summary.inertia[2]:
        return form.dtype.type(0)
    if form.has_complex_determinant:
        return np.complex128(cmath.exp(1j * math.pi * half_turns))
    return form.dtype.type((-1.0) ** (inertia(form, summary)[1] + round(half_turns)))


def logarithm(form: Form, summary: Summary) -> Any:
    if form.has_complex_determinant:
        return log_magnitude(form, summary) + 1j * np.angle(sign(form, summary))
    if sign(form, summary).real < 0:
        raise np.linalg.LinAlgError("the determinant is negative and has no real logarithm; use slogdet()")
    return log_magnitude(form, summary)
