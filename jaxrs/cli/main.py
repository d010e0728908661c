"""Arguments, settings and error reporting for the `jaxrs` command."""

import argparse
import io
import sys
from collections.abc import Sequence
from importlib import metadata
from typing import NoReturn

import jax
import pandas as pd

from jaxrs.cli import market, portfolio, returns, study
from jaxrs.cli.flags import positive


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}; see {self.prog} --help\n")


def _portfolio(arguments: argparse.Namespace) -> None:
    arguments.shuffle = bool(arguments.shuffle)
    portfolio.run(returns.read(arguments), arguments)


def _demo(arguments: argparse.Namespace) -> None:
    drawn = market.draw(arguments.samples, arguments.seed)
    table = pd.DataFrame(drawn, columns=[f"asset {i + 1}" for i in range(drawn.shape[1])])
    note = (
        f"Drew {len(table)} returns of {table.shape[1]} assets from the paper's two-point market."
    )
    arguments.shuffle = arguments.shuffle is not False
    portfolio.run(returns.Returns(table, [note]), arguments)


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="jaxrs", description="Robust satisficing portfolios, tuned by gradient.")
    top.add_argument("--version", action="version", version=metadata.version("jaxrs"))
    commands = top.add_subparsers(required=True, metavar="COMMAND")
    from_file = commands.add_parser("portfolio", help="tune a portfolio on returns or prices")
    returns.add_arguments(from_file)
    portfolio.add_arguments(from_file)
    from_file.set_defaults(run=_portfolio)
    demo = commands.add_parser("demo", help="the same, on returns drawn from the paper's market")
    demo.add_argument("--samples", type=positive, default=100, metavar="N", help="default 100")
    portfolio.add_arguments(demo)
    demo.set_defaults(run=_demo)
    experiments = commands.add_parser("study", help="run the paper's experiments and draw them")
    study.add_arguments(experiments)
    experiments.set_defaults(run=study.run)
    return top


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    arguments = parser().parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    try:
        arguments.run(arguments)
    except (ValueError, RuntimeError, OSError, ModuleNotFoundError) as error:
        message = str(error)
        if isinstance(error, OSError) and error.filename:
            message = f"{error.filename}: {error.strerror}."
        print(f"jaxrs: error: {' '.join(message.split())}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
