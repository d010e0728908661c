"""The splitting solver as an engine, for one model and for several."""

import functools

from jaxrs.conic import options
from jaxrs.satisficing.engine import Engine
from jaxrs.satisficing.rules import joint, sensitivity, stages

RULES = Engine(
    functools.partial(options.choose, "admm"),
    stages.start_shapes,
    stages.entries,
    stages.run,
    sensitivity.implicit,
    sensitivity.check,
    small=5000,
)
SEVERAL = RULES._replace(
    start_shapes=joint.start_shapes,
    entries=joint.entries,
    run=joint.run,
    implicit=joint.implicit,
    check=joint.check,
)
