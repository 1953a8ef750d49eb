"""Tensors and models in files. Nothing here imports JAX."""
