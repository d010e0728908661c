"""Batches on two virtual devices, placed in each of JAX's ways. Prints the results as JSON."""

import json
import sys

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)

import jaxrs  # noqa: E402
from tests import planted  # noqa: E402

LEVELS = np.array([0.01, 0.02, 0.03, 0.05])
CONES = [jaxrs.Zero(1), jaxrs.Nonneg(4), jaxrs.Exp()]
DATA = planted.planted(CONES, 5, 0)[0]
MODEL = jaxrs.models.portfolio(np.random.default_rng(0).normal(0.02, 0.1, (6, 3)), 2.0, rule="dual")


def of_program(level):
    return jaxrs.solve(jaxrs.ConeProgram(**{**DATA, "c": DATA["c"] + level}, cones=CONES)).x[0]


def of_model(level):
    found = jaxrs.satisfice(MODEL, level / 10)  # where x is unique, and so has a derivative
    return found.x[0] + found.k


def of_exact(level):
    model = jaxrs.models.portfolio(MODEL.samples, 2.0, jaxrs.LInf(), rule="exact")
    found = jaxrs.satisfice(model, level / 10)  # where x is unique
    return found.x[0] + found.k


function = globals()[sys.argv[1]]
mesh, split = jax.make_mesh((2,), ("members",)), PartitionSpec("members")
batch = jax.vmap(jax.value_and_grad(function))
levels = jax.device_put(LEVELS, NamedSharding(mesh, split))
found = {
    "one device": np.transpose([jax.value_and_grad(function)(level) for level in LEVELS]),
    "explicit": jax.jit(batch)(levels),
    "shard_map": jax.jit(jax.shard_map(batch, mesh=mesh, in_specs=split, out_specs=split))(levels),
}
print(json.dumps({way: np.asarray(values).tolist() for way, values in found.items()}))
