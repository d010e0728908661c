"""The iteration table of `verbose=True`. It is printed by a host callback."""

import functools

import jax
from jax import Array

from jaxrs.conic.termination import Errors
from jaxrs.runtime.status import Status

_HEADER = f"{'iter':>7} {'objective':>15} {'primal res':>11} {'dual res':>11} {'gap':>11}"


def _print_row(name: str, before: Array, after: Array, errors: Errors) -> None:
    if before == 0:
        print(f"jaxrs {name}\n{_HEADER}\n{'-' * len(_HEADER)}")
    relative = " ".join(f"{float(value):11.2e}" for value in errors[:3])
    print(f"{int(after):7d} {float(errors.objective):15.7e} {relative}")


def _print_ending(status: Array, iterations: Array) -> None:
    ending = Status(int(status))
    print(f"{'-' * len(_HEADER)}\n{ending.name} after {iterations} iterations. {ending.advice}")


def row(name: str, before: Array, after: Array, errors: Errors) -> None:
    jax.debug.callback(functools.partial(_print_row, name), before, after, errors)


def ending(status: Array, iterations: Array) -> None:
    jax.debug.callback(_print_ending, status, iterations)
