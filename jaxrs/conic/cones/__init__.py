"""Cones. `specs` names them for users; each other module treats a group of like cones."""
