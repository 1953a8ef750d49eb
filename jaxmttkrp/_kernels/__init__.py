"""The arithmetic on a schedule: a file per back end, and the JAX rules above them."""
