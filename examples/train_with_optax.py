"""Train a CP model of the bundled flights with optax, keeping its factors positive.

`jm.squared_error` is an ordinary JAX function, so any parametrisation, penalty or optimiser fits
round it. Here the factors are the softplus of free parameters.
"""

import jax
import jax.numpy as jnp
import optax

import jaxmttkrp as jm

RANK, STEPS = 8, 600
optimiser = optax.adam(optax.cosine_decay_schedule(0.2, STEPS))


def loss(params: optax.Params, s: jm.Schedule) -> jax.Array:
    return jm.squared_error(s, jax.tree.map(jax.nn.softplus, params))


# The schedule is an argument. Closed over, its arrays would be compiled in as constants.
@jax.jit
def step(
    params: optax.Params, state: optax.OptState, s: jm.Schedule
) -> tuple[optax.Params, optax.OptState, jax.Array]:
    value, gradient = jax.value_and_grad(loss)(params, s)
    updates, state = optimiser.update(gradient, state)
    return optax.apply_updates(params, updates), state, value


def main() -> None:
    x = jm.load_example()
    s, norm = jm.build_schedule(x), jnp.linalg.norm(x.values)
    keys = jax.random.split(jax.random.key(0), x.ndim)
    params: optax.Params = [
        jax.random.normal(key, (length, RANK)) for key, length in zip(keys, x.shape, strict=True)
    ]
    state = optimiser.init(params)
    for number in range(1, STEPS + 1):
        params, state, value = step(params, state, s)
        if number % 100 == 0:
            print(f"step {number}: fit {1 - jnp.sqrt(value) / norm:.4f}")


if __name__ == "__main__":
    main()
