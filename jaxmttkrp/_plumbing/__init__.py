"""What JAX needs in order to run our code: a wrapping primitive, formulas and XLA workarounds."""
