from jaxrs import losses
from jaxrs.conic.cones.projection import project
from jaxrs.conic.cones.specs import PSD, SOC, Exp, Nonneg, Perspective, Power, Zero
from jaxrs.conic.program import ConeProgram
from jaxrs.conic.solve import Solution, solve
from jaxrs.conic.status import Status
