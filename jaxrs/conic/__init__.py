"""The cone solver: programs, cones, linear systems, two methods, one driver."""
