"""Compress the flights to a small core, with a rank for each mode, and ask the model by label."""

import jaxmttkrp as jm

flights = jm.load_example()
result = jm.tucker_als(flights, ranks=(6, 8, 2, 4))
print(f"fit {result.fit:.3f} after {result.iterations} sweeps, core {result.model.core.shape}")
print(jm.top_components(result, flights, count=3))

model = jm.LabelledModel(result, flights)
print(model.top(1, {"airline": "Virgin America"}, count=3).to_pydict())
