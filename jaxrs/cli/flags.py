"""Kinds of argument that several commands take."""

import argparse
import math


def positive(value: str) -> int:
    if not value.isdecimal() or int(value) < 1:
        raise argparse.ArgumentTypeError(f"{value!r} is not a whole number of at least 1")
    return int(value)


def seed(value: str) -> int:
    """Any whole number, though NumPy takes no negative one."""
    number = int(value)
    return number % 2**64 if number < 0 else number


def above_zero(value: str) -> float:
    try:
        if 0 < float(value) < math.inf:
            return float(value)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{value!r} is not a number above zero")
