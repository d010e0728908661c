from jaxrs import losses
from jaxrs.conic.cones.projection import project
from jaxrs.conic.cones.specs import PSD, SOC, Exp, Nonneg, Perspective, Power, Zero
from jaxrs.conic.program import ConeProgram
from jaxrs.conic.solve import Solution, solve
from jaxrs.conic.status import Status
from jaxrs import models
from jaxrs.satisficing.audit import Audit, audit
from jaxrs.satisficing.evaluations import Composite, MaxAffine, QuadraticForm
from jaxrs.satisficing.model import Model
from jaxrs.satisficing.penalties import L1, Budgeted, LInf, Polyhedral, SquaredL2
from jaxrs.satisficing.recourse import Recourse
from jaxrs.satisficing.sets import Ball, Box, Polyhedron, Reals, Simplex
from jaxrs.satisficing.solving import Decision, empirical, frontier, robust, satisfice, worst_case
