"""Solve on several devices, alone or as one of two processes, and print the results as JSON."""

import json
import sys

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2 if sys.argv[1:] else 4)
if sys.argv[1:]:
    address, process = sys.argv[1], int(sys.argv[2])
    jax.distributed.initialize(address, 2, process, coordinator_bind_address=address)

import jaxrs  # noqa: E402
from tests.test_batching import EXACT, LEVELS, MODEL, TARGET, least_norm  # noqa: E402

found = jaxrs.satisfice(jaxrs.shard_samples(MODEL), TARGET)
rows = max(jax.tree.leaves(found._start), key=lambda leaf: leaf.size)
report = {
    "devices": jax.device_count(),
    "share": rows.addressable_shards[0].data.size / rows.size,
    "k": float(found.k),
    "exact": float(jaxrs.satisfice(jaxrs.shard_samples(EXACT), TARGET).k),
    "x": np.asarray(found.x).tolist(),
    "batch": jaxrs.batch(least_norm, LEVELS, chunk_size=8, devices=jax.devices()).x.tolist(),
}
print(json.dumps(report))
