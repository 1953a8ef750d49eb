"""Model whether a carrier flies a route at some hour of a month, and give that as a probability."""

import numpy as np

import jaxmttkrp as jm

flights = jm.load_example()
flown = jm.SparseTensor(flights.coords, np.ones(flights.nnz), flights.shape)

result = jm.cp_gcp(flown, rank=8, loss="bernoulli", max_iters=5)
odds = jm.predict(result, flown.coords)
print(f"loss {result.loss:,.0f} after {result.iterations} sweeps")
print(f"mean probability of the entries that were flown: {np.mean(odds / (1 + odds)):.2f}")
print(f"their share of all entries: {flown.nnz / np.prod(flown.shape):.2f}")
