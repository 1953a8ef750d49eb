"""The back ends."""

BACKEND_NAMES = ("auto", "xla", "pallas", "pallas-interpret", "numpy")
