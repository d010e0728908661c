"""Pure array functions behind jaxrs: projections, small-block algebra and Krylov methods.

Vectors and matrices carry their own axes first and any batch axes last, so that one elementwise
loop serves thousands of small cones.
"""
