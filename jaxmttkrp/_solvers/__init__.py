"""The decompositions: a pure `init` and `step` per method, and one driver that runs them all."""
