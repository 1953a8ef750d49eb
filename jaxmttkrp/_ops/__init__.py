"""MTTKRP and the entrywise passes on any schedule, under any JAX transformation."""
