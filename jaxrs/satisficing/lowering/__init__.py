"""From a model and a question to the arrays that an engine solves.

`instance` and `records` define those arrays, and are all that an engine imports. `choice` picks the
rule, `lower` fills the arrays in, and `padding` brings small instances to sizes that many share.
"""
