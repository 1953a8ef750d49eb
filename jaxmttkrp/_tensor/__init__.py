"""The sparse tensor and the CP model as host data, with no JAX."""
