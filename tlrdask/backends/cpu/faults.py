"""The loops of `tlrdask.backends.checking`. They are compiled only where that mode is on."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import njit

from tlrdask.backends.cpu.caching import compiled_once


def _overlap(spans: np.ndarray) -> bool:
    """Each row has a first byte, a last one plus 1, and whether it is written. Spans that are read may overlap."""
    end_of_any = end_of_written = 0
    for at in np.argsort(spans[:, 0], kind="mergesort"):
        if spans[at, 0] < (end_of_any if spans[at, 2] else end_of_written):
            return True
        end_of_any = max(end_of_any, spans[at, 1])
        end_of_written = max(end_of_written, spans[at, 1] * spans[at, 2])
    return False


def _find_fault(fields: Any, forms: Any, owned: Any) -> int:
    """The number of the first fault, or −1.

    ``fields`` has the address, rows, columns and step of each operand, the output first, and last the result's rows
    and columns and two depths. ``forms`` has each operand's item size, its flag, and where its part of ``owned`` ends.
    """
    operands, count, sizes = len(fields) - 1, 0, fields[-1]
    # Each block as a span, with its number of lines, their length and their step.
    spans = np.empty((operands * fields.shape[2], 6), np.int64)
    for op in range(fields.shape[2]):
        rows, columns, depth = sizes[0, op], sizes[1, op], sizes[2, op]
        has_room = 0 <= rows <= fields[0, 1, op] and 0 <= columns <= fields[0, 2, op]
        if not has_room or depth < 0 or (depth and depth != sizes[3, op]):
            return 0
        for operand in range((operands if depth else 1) if rows and columns else 0):
            lines, length = (fields[operand, 1, op], fields[operand, 2, op]) if operand else (rows, columns)
            lines, length = (length, lines) if forms[3 * operand + 1] else (lines, length)
            length *= forms[3 * operand]
            step = fields[operand, 3, op] * forms[3 * operand]
            first = fields[operand, 0, op] + min(0, (lines - 1) * step)
            end = first + (lines - 1) * abs(step) + length
            is_owned = False
            for at in range(forms[3 * operand - 1] if operand else 0, forms[3 * operand + 2], 2):
                is_owned |= owned[at] <= first and end <= owned[at + 1]
            if not is_owned:
                return 1
            for at, value in enumerate((first, end, int(operand == 0), lines, length, abs(step))):
                spans[count, at] = value
            count += 1
    if not overlap(spans[:count]):
        return -1
    # Blocks whose lines interleave are told apart line by line.
    each_line, at = np.empty((spans[:count, 3].sum(), 3), np.int64), 0
    for first, _, is_written, lines, length, step in spans[:count]:
        for start in range(first, first + lines * max(step, 1), max(step, 1)):
            each_line[at, 0], each_line[at, 1], each_line[at, 2] = start, start + length, is_written
            at += 1
    return 2 if overlap(each_line) else -1


with compiled_once():
    overlap = njit("boolean(int64[:, ::1])", cache=True)(_overlap)
    _SIGNATURE = "int64(int64[:, :, ::1], int64[::1], int64[::1])"
    find_fault = njit(_SIGNATURE, cache=True)(_find_fault).get_overload(_SIGNATURE)
