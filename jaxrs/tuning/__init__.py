"""Tuning the target by validation."""
