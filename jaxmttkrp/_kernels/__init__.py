"""Gone once the driver asks `ops.compiler_options`."""
