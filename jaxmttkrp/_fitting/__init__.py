"""What runs a solver several times and judges the runs: restarts, holdouts, ranks, folding in."""
