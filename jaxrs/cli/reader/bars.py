"""One asset's bars, known by their numbers, whatever their headings say.

A high is never below the prices between, and a low never above them. Assets at different levels can
be in such an order too, but there the middle one keeps its place in the range, and a close does not.
"""

import itertools

import numpy as np

MOST_COLUMNS = 60


def ranges(values: np.ndarray) -> list[list[int]]:
    """For each high and low among the columns, the prices between them. Rows are in order of time."""
    usable = np.flatnonzero(np.mean(np.isfinite(values) & (values > 0), axis=0) > 0.5)
    known = np.where(np.isfinite(values) & (values > 0), values, np.nan)
    above = {(i, j): not (known[:, i] < known[:, j]).any() for i in usable for j in usable}
    found = []
    for high, low in itertools.permutations(usable if len(values) > 2 else [], 2):
        between = [j for j in usable if j not in (high, low) and above[high, j] and above[j, low]]
        rows = known[:, [high, low, *between]]
        rows = rows[(rows[:, 0] > rows[:, 1]) & ~np.isnan(rows).any(axis=1)]
        if between and len(rows) > 2 and np.median(rows[:, 0] / rows[:, 1]) < 2:
            width = rows[:, :1] - rows[:, 1:2]
            places = (rows[:, 2:] - rows[:, 1:2]) / width
            wanders = np.median(np.abs(np.diff(places, axis=0)), 0).max()
            swells = np.median(np.abs(np.diff(np.log(width), axis=0)))
            if wanders > 0.15 or (wanders > 0.05 and swells > 0.2):
                found.append(list(map(int, between)))
    return found


def close(values: np.ndarray, found: list[list[int]]) -> int | None:
    """Of the only two prices in the only range, the one that the other opens near on the next row."""
    if len(found) > 1 or len(found[0]) != 2 or len(values) < 10:
        return None
    first, second = values[:, found[0]].T
    gaps = np.nanmedian(np.abs([second[1:] - first[:-1], first[1:] - second[:-1]]), axis=1)
    return found[0][np.argmin(gaps)] if gaps.min() < gaps.max() / 2 else None
