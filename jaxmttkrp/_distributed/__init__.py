"""Processes, the shards of their devices, and a process's part of a file."""
