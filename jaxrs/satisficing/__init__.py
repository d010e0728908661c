"""Robust satisficing: models, their reformulations as cone programs, and the exact audit."""
