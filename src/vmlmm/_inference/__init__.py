"""Variational inference: the families, their state, and the engine that sweeps them."""
