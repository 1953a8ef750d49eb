"""Dense algebra that keeps its precision, written once for `jax.numpy` and NumPy."""
