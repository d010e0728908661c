"""Builders for common models."""

from jaxrs.models.finance import cvar, markowitz, portfolio
from jaxrs.models.learning import classification, regression
from jaxrs.models.logistics import lot_sizing

__all__ = ["classification", "cvar", "lot_sizing", "markowitz", "portfolio", "regression"]
