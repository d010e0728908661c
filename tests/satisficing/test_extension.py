"""A penalty from outside the package, written from `docs/extending.md`."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxrs
from jaxrs.satisficing.penalties import DualBall, Linear
from tests.support import close, solved


class Asymmetric(Linear):
    """A rise costs `up` for each unit, and a fall costs `down`."""

    up: float
    down: float

    def __init__(self, up, down):
        super().__init__()
        self.up, self.down = jnp.asarray(up), jnp.asarray(down)

    def dual_ball(self, n):
        t = jnp.repeat(jnp.stack([self.up, self.down]), n)
        return DualBall(jnp.vstack([jnp.eye(n), -jnp.eye(n)]), jnp.zeros((2 * n, 0)), None, t, t)


@pytest.mark.slow
def test_a_new_penalty_needs_one_class():
    """For a linear loss on all of space, `k` is the steepest gain for each unit of penalty."""
    evaluation = jaxrs.MaxAffine(lambda x, z: jnp.array([3 * z[0] - 2 * z[1]]))
    for up, down, expected in [(2.0, 0.5, 4.0), (0.5, 2.0, 6.0)]:
        model = jaxrs.Model(
            evaluation, np.zeros((1, 2)), None, jaxrs.Reals(2), Asymmetric(up, down)
        )
        close(solved(jaxrs.satisfice(model, 1.0)).k, expected, rtol=1e-5)
