"""jaxmttkrp and its peers, timed in one run: `python -m asv_bench.side_by_side --help`."""
