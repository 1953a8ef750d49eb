"""Hide some of the flight counts, and predict them from the rest."""

import numpy as np

import jaxmttkrp as jm

x = jm.load_example()
share = np.random.default_rng(0).choice(3, x.nnz, p=[0.8, 0.1, 0.1])
train, held_out, test = (
    jm.SparseTensor(x.coords[share == part], x.values[share == part], x.shape) for part in range(3)
)

result = jm.cp_complete(train, rank=16, validation=held_out)
misses = jm.predict(result, test.coords) - test.values
print(f"{result.iterations} sweeps; error on unseen counts {np.sqrt(np.mean(misses**2)):.1f}")
print(f"guessing the mean: {np.sqrt(np.mean((test.values - train.values.mean()) ** 2)):.1f}")
