"""Reaction–diffusion models: where the cells are, and the hops between them."""
