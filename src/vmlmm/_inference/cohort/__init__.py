"""The model of a cohort, whose units have times of their own.

    y_i = S_i γ + Z_i θ_j + W_i a_i + ε_i      a_i ~ N(0, σ²_aj Ψ / w_i)      ε_i ~ N(0, σ²_jl R_i / w_i)

γ, Ψ and the range ℓ of R_i = exp(−|t − t'|/ℓ) are shared by the clusters. `units` holds the observations as
`series.pxi` reads them, the `engine` sweeps them, and `updates` are the steps between two passes.
"""
