"""The choice of components: moves, and the two searches that are made of them."""
