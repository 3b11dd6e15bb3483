"""The choice of components: moves, and the searches that are made of them."""
