"""Find the main patterns in a year of flights from New York, and save the model."""

import jaxmttkrp as jm

x = jm.load_example()  # flights by airline, destination, month and hour
s = jm.build_schedule(x)

result = jm.cp_als(s, rank=4, accelerate=True)
print(f"fit {result.fit:.4f} after {result.iterations} sweeps\n")
print(jm.top_components(result, x, count=3))
jm.save_model("flights.npz", result.model)
