"""A covariance over the samples of a grid, shared by the clusters and learned.

    x_i = F θ_j + ε_i        ε_i ~ N(0, σ²_j R / w_i)        θ_j ~ N(0, σ²_bj B)

`space` defines x and F. Given R and B, a `frame` whitens the `units`, and a sweep is the kernels' plainest.
The `learner` takes turns between such sweeps and updates of R and B, whose priors are in `wishart`.
"""
