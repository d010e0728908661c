"""Arguments, settings and error reporting for the `jaxrs` command."""

import argparse
import io
import os
import sys
from collections.abc import Callable, Sequence
from typing import NoReturn

import jaxrs
from jaxrs.cli import flags
from jaxrs.cli.notes import printable


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}; see {self.prog} --help\n")


# Each command imports what it uses, so that reading a file never loads JAX.


def _use_float64() -> None:
    import jax

    jax.config.update("jax_enable_x64", True)


def _read(arguments: argparse.Namespace) -> None:
    from jaxrs.cli import returns

    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8")
    returns.write(returns.read(arguments))


def _portfolio(arguments: argparse.Namespace) -> None:
    from jaxrs.cli import portfolio, returns

    _use_float64()
    arguments.shuffle = bool(arguments.shuffle)
    found = returns.read(arguments)
    portfolio.run(found.table.round(returns.DECIMALS), found.notes, arguments)


def _backtest(arguments: argparse.Namespace) -> None:
    from jaxrs.cli import backtest, returns

    _use_float64()
    found = returns.read(arguments, unbroken=True)
    backtest.run(found.dated().round(returns.DECIMALS), found.notes, arguments)


def _demo(arguments: argparse.Namespace) -> None:
    import pandas as pd

    from jaxrs.cli import market, portfolio

    _use_float64()
    drawn = market.draw(arguments.samples, arguments.seed).round(12)
    names = [f"asset {i + 1}" for i in range(drawn.shape[1])]
    note = f"Drew {len(drawn)} returns of {len(names)} assets from the paper's two-point market."
    arguments.shuffle = arguments.shuffle is not False
    portfolio.run(pd.DataFrame(drawn, range(1, len(drawn) + 1), names), [note], arguments)


def _study(arguments: argparse.Namespace) -> None:
    from jaxrs.cli import study

    _use_float64()
    study.run(arguments)


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="jaxrs", description="Robust satisficing portfolios, tuned by gradient.")
    top.add_argument("--version", action="version", version=jaxrs.__version__)
    commands = top.add_subparsers(required=True, metavar="COMMAND")

    def add(name: str, run: Callable[..., None], about: str, *groups: Callable[..., None]) -> None:
        command = commands.add_parser(name, help=about)
        command.set_defaults(run=run)
        for add_flags in groups:
            add_flags(command)

    tuning = flags.for_portfolio, flags.for_limits
    walking = flags.for_reading, flags.for_backtest, flags.for_limits
    add(
        "portfolio", _portfolio, "tune a portfolio on returns or prices", flags.for_reading, *tuning
    )
    add("backtest", _backtest, "test portfolios on each period's past alone", *walking)
    add("read", _read, "print the returns that portfolio would use, as CSV", flags.for_reading)
    add("demo", _demo, "tune a portfolio on the paper's market", flags.for_demo, *tuning)
    add("study", _study, "run the paper's experiments and draw them", flags.for_study)
    return top


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    arguments = parser().parse_args(argv)
    try:
        arguments.run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # as after `| head`; Python would report it again when it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, RuntimeError, OSError, ModuleNotFoundError, MemoryError) as error:
        message = str(error)
        if isinstance(error, OSError) and error.filename:
            message = f"{error.filename}: {error.strerror}."
        if isinstance(error, MemoryError) or "out of memory" in message.lower():
            message = "Out of memory; cut the file, or use fewer returns with --last or --columns."
        print(f"jaxrs: error: {printable(' '.join(message.split()))}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
