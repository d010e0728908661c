"""The exact engine: the satisficing problem itself, for a scalar loss on a box.

    minimise k   subject to   Σ w_s υ_s <= τ,   υ_s >= ℓ(argument(x, z)) - k p(z - sample_s),   x in X

for every vertex `z` of every sample. `problem` poses it, `worst_cases` finds the vertices that matter,
`pool` keeps a few for each sample, `barrier` solves it, `certificate` judges the answer, and
`derivative` differentiates it. `docs/exact.md` derives the method.
"""
