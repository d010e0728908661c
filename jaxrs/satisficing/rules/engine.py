"""The splitting solver as an engine."""

import functools

from jaxrs.conic import options
from jaxrs.satisficing.engine import Engine
from jaxrs.satisficing.rules import sensitivity, stages

RULES = Engine(
    functools.partial(options.choose, "admm"),
    stages.start_shapes,
    stages.run,
    sensitivity.implicit,
    sensitivity.check,
    small=5000,
)
