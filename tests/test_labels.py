"""Every argument with an entry for each asset or each sample is matched by label, or refused."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxrs
from jaxrs import Box, losses, models
from tests.support import close, solved

RANDOM = np.random.default_rng(0)
NAMES, ROWS = list("abcd"), [f"day {i}" for i in range(12)]
TABLE = pd.DataFrame(RANDOM.normal(0.03, 0.1, (12, 4)), ROWS, NAMES)


def series(*values, index=NAMES):
    return pd.Series(values, index)


# Each builder, and its labelled arguments. The first one's labels are those that the others follow.
WEIGHTS = series(*RANDOM.uniform(1, 2, 12), index=ROWS)
SCALE, LO, HI = series(1, 2, 3, 4.0), series(-0.9, -0.8, -0.7, -0.6), series(0.9, 0.5, 0.7, 0.6)
HELD, FEES = series(0.1, 0.2, 0.3, 0.4), series(1e-3, 2e-3, 3e-3, 4e-3)
MASK = series(True, False, False, True)
LIMITS = pd.DataFrame([[1, 2, 0, 0.5]], ["p"], NAMES)
BUILDERS = {
    "portfolio": (
        lambda z, w, scale, lo, hi, cap, held, fees, mask, cash, H, h: models.portfolio(
            z, 2.0, jaxrs.L1(scale=scale), Box(lo, hi), decisions=jaxrs.Polyhedron(H, h),
            sample_weight=w, bounds=(0, cap), previous=held, cost=fees, groups=[(mask, 0.2, 0.6)],
            riskless=cash,
        ),
        [TABLE, WEIGHTS, SCALE, LO, HI, HI, HELD, FEES, MASK, SCALE == 2, LIMITS, series(0.9, index=["p"])],
    ),
    "regression": (
        lambda X, y, w, scale, lo, bound: models.regression(
            X, y, losses.Huber(), jaxrs.LInf(scale=scale), Box(lo, 1) & Box(-2, 2), bound=bound, sample_weight=w
        ),
        [TABLE[NAMES[:3]], TABLE.d, WEIGHTS, SCALE, LO, HI.rename({"d": "intercept"})],
    ),
    "classification": (
        lambda X, y, w, scale, hi: models.classification(
            X, y, losses.LogExp(), jaxrs.L1(scale=scale), Box(-1, hi), sample_weight=w
        ),
        [TABLE, TABLE.a > TABLE.b, WEIGHTS, SCALE, HI],
    ),
    "lot_sizing": (
        lambda z, order, late, moves, most: models.lot_sizing(order, late, moves, most, demands=z),
        [TABLE.abs(), SCALE, 9 - SCALE, TABLE.iloc[:4].abs().set_axis(NAMES), HI],
    ),
}  # fmt: skip


def shuffled(value, random):
    value = value.iloc[random.permutation(len(value))]
    return value.iloc[:, random.permutation(value.shape[1])] if value.ndim == 2 else value


@pytest.mark.parametrize("name", BUILDERS)
def test_any_order_gives_the_same_model_and_other_labels_are_refused(name):
    (build, (first, *others)), random = BUILDERS[name], np.random.default_rng(1)
    expected = jax.tree.leaves(build(first, *others))
    for _ in range(4):
        found = build(first, *(shuffled(value, random) for value in others))
        for ours, theirs in zip(jax.tree.leaves(found), expected, strict=True):
            close(ours, theirs, rtol=1e-12)
    for i, value in enumerate(others):
        renamed = value.rename(lambda label: f"{label}?")
        longer = pd.concat([value, value[:1].rename(lambda _: "z")])
        for wrong in (renamed, longer, value[1:], value.reset_index(drop=True)):
            with pytest.raises(ValueError, match="matched by label"):
                build(first, *others[:i], wrong, *others[i + 1 :])


@pytest.mark.parametrize("name", ["portfolio", "regression", "classification"])
def test_the_tables_own_order_changes_no_decision(name):
    (build, (first, *others)), random = BUILDERS[name], np.random.default_rng(2)
    tau, answers = float(jaxrs.empirical(build(first, *others)).value) + 0.003, []
    for table in (first, shuffled(first, random), shuffled(first, random)):
        model = build(table, *others)
        answers.append(model.labelled(solved(jaxrs.satisfice(model, tau)).x).sort_index())
    close(answers[1:], [answers[0]] * 2, atol=2e-4)


def test_masks_and_positions():
    plain = pd.DataFrame(TABLE.to_numpy())
    for riskless in (
        [False, False, True, True],
        np.arange(4) > 1,
        [2, 3],
        pd.Series([True, True, False, False], [3, 2, 1, 0]),
    ):
        close(models.portfolio(plain, 2.0, riskless=riskless).scale(), [1, 1, 0, 0])
    for table, riskless, message in [
        (plain, [True, False], "for each of 4"),
        (plain, [0, 0, 1, 1], "twice"),
        (plain.set_axis([10, 20, 30, 40], axis=1), [1], "none of the columns"),
    ]:
        with pytest.raises(ValueError, match=message):
            models.portfolio(table, 2.0, riskless=riskless)


def test_what_would_be_hidden_dropped_or_misread_is_refused():
    model, hidden = models.portfolio(TABLE, 2.0), np.ma.masked_greater(TABLE.to_numpy(), 0.1)
    for call, message in [
        (lambda: models.portfolio(hidden, 2.0), "masked"),
        (lambda: jaxrs.backtest(hidden, 2.0, 4, periods_per_year=12), "masked"),
        (lambda: models.portfolio(TABLE, 2.0, previous=100 * HELD, cost=0.002), "fractions"),
        (lambda: model.losses(HELD, TABLE.assign(e=0.0)), "also has 'e'"),
        (lambda: models.markowitz(TABLE, 2.0, sample_weight=WEIGHTS[1:]), "lacks 'day 0'"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
