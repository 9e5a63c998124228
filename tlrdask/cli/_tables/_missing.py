"""Numbers that stand for a missing value."""

import re
from collections.abc import Sequence

import numpy as np

from ._numbers import is_number, with_decimal_point

_NINES = r"9{2,}(\.9+)?|9\.9{2,}|9\.9+e\+\d+"
_ENDS_OF_INTEGERS = r"3276[78]|65535|214748364[78]"
_HUGE = r"1e\+[12]\d|.*e\+(3\d|\d{3})"  # As GSLIB, netCDF and Surfer fill gaps.
_USUAL = re.compile(rf"{_NINES}|{_ENDS_OF_INTEGERS}|{_HUGE}|999\.25|7{{4,}}|8{{4,}}")


def is_declared(numbers: np.ndarray, missing: Sequence[str]) -> np.ndarray:
    declared = np.array([with_decimal_point(value.replace(",", "."), ".") for value in missing if is_number(value)])
    with np.errstate(over="ignore"):  # The file may hold them in single precision.
        return np.isin(numbers, [*declared.astype(float), *declared.astype(np.float32)])


def find_sentinels(numbers: np.ndarray) -> list[float]:
    """The usual marks of missing values that lie far from the rest of the numbers."""
    distinct = np.unique(numbers)
    outermost = sorted({*distinct[:3].tolist(), *distinct[-3:].tolist()})
    suspects = [x for x in outermost if any(_USUAL.fullmatch(f"{abs(x):.{digits}g}") for digits in (7, 12))]
    if not suspects or not len(rest := distinct[~np.isin(distinct, suspects)]):
        return []
    # A step that is usual in the column, as at the end of a grid from 0 to 99, is not far.
    far = max(3 * np.diff(rest).max(initial=0), np.ptp(rest) / 10)
    return [x for x in suspects if x < 0 <= rest[0] or max(rest[0] - x, x - rest[-1]) > far]
