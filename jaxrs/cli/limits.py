"""The flags for limits and fees, as keywords of `models.portfolio`."""

import argparse
import csv
from pathlib import Path
from typing import Any

import pandas as pd

from jaxrs.cli.notes import as_text, some


def _assets(text: str, names: list[str], flag: str) -> list[str]:
    known = {spelling.casefold(): name for name in names for spelling in (name, as_text(name))}
    given = [text] if text in names else [part.strip() for part in next(csv.reader([text]), [])]
    if unknown := [name for name in given if name.casefold() not in known]:
        raise ValueError(f"{flag} names {some(unknown)}, but the assets are {some(names, 60)}.")
    return [name if name in names else known[name.casefold()] for name in given]


def _group(text: str, names: list[str]) -> tuple[Any, ...]:
    try:
        members, *ends = text.rsplit(":", 2)
        least, most = (float(end) if end.strip() else None for end in ends)
    except ValueError:
        raise ValueError(f"--group {text} must look like A,B:0.1:0.4, or A,B::0.4.") from None
    return _assets(members, names, "--group"), least, most


def _previous(text: str, names: list[str]) -> pd.Series:
    """An asset that is not named has no weight."""
    if Path(text).is_file():
        with open(text, newline="", encoding="utf-8-sig") as file:
            pairs = [row[:2] for row in csv.reader(file) if row]
        pairs = pairs[bool(pairs) and pairs[0][-1].casefold().startswith("weight") :]
    else:
        parts = next(csv.reader([text]), [])
        unnamed = "=" not in text and len(parts) == len(names)
        pairs = [[names[i], p] if unnamed else p.rsplit("=", 1) for i, p in enumerate(parts)]
    try:
        weights = [(name, float(weight)) for name, weight in pairs]
    except ValueError:
        raise ValueError(
            f"--previous {text} must be a file of assets and weights, a weight for each asset, or "
            "pairs such as A=0.6,B=0.4."
        ) from None
    held = pd.Series(0.0, names)
    for name, weight in weights:
        held[_assets(name, names, "--previous")] += weight
    return held


def keywords(arguments: argparse.Namespace, names: list[str]) -> dict[str, Any]:
    found = {name: getattr(arguments, name) for name in ("gross", "turnover", "cost")}
    least, most = arguments.min_weight, arguments.max_weight
    if least is not None or most is not None:
        found["bounds"] = least or 0.0, 1.0 if most is None else most
    if arguments.group:
        found["groups"] = [_group(text, names) for text in arguments.group]
    if arguments.previous is not None:
        found["previous"] = _previous(arguments.previous, names)
    if arguments.riskless is not None:
        found["riskless"] = _assets(arguments.riskless, names, "--riskless")
    return found
