"""The paper's market: eight independent assets, each with two outcomes, ever more left-skewed."""

import numpy as np

_MEAN = np.array([0.12, 0.16, 0.14, 0.13, 0.15, 0.12, 0.14, 0.15])
_DEVIATION = np.array([0.18, 0.22, 0.20, 0.16, 0.14, 0.10, 0.14, 0.19])
_CHANCE_UP = (1 + np.arange(1, 9) / 9) / 2
_UP = _MEAN + _DEVIATION * np.sqrt((1 - _CHANCE_UP) / _CHANCE_UP)
_DOWN = _MEAN - _DEVIATION * np.sqrt(_CHANCE_UP / (1 - _CHANCE_UP))


def draw(samples: int, seed: int) -> np.ndarray:
    rising = np.random.default_rng(seed).random((samples, _MEAN.size)) < _CHANCE_UP
    return np.where(rising, _UP, _DOWN)


def certainty_equivalent(weights: np.ndarray, risk_aversion: float) -> np.ndarray:
    """The true one, for weights along the last axis."""
    up, down = (np.exp(-risk_aversion * np.asarray(weights) * outcome) for outcome in (_UP, _DOWN))
    return -np.log(_CHANCE_UP * up + (1 - _CHANCE_UP) * down).sum(axis=-1) / risk_aversion
