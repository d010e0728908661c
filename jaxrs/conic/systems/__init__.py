"""Linear operators, each with its own way to solve `(P + shift + AᵀWA) x = r`."""
