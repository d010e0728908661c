"""Robust satisficing: what a model is, and the questions to ask of it.

The modules here describe a model. Two engines answer it behind one interface (`engine`): `rules`
reformulates it as a cone program, and `exact` generates its worst cases.
"""
