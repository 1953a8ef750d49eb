"""How well each solver ranks held-out triples of a knowledge graph.

    python -m asv_bench.link_prediction fb15k-237.tns.gz

For each held-out (head, relation, tail), all tails are ranked and then all heads. Other true
triples are left out of a ranking, and ties take their middle place.
"""

import argparse

import numpy as np

import jaxmttkrp as jm


def places(x: jm.SparseTensor, triples: np.ndarray, model: jm.CPModel) -> np.ndarray:
    """The place of each triple among the candidates for its tail, and then for its head."""
    weights, factors = np.float64(model.weights), [np.float64(f) for f in model.factors]
    found = []
    for given, sought in ((0, 2), (2, 0)):
        queries = x.coords[:, given].astype(np.int64) * x.shape[1] + x.coords[:, 1]
        for triple in triples:
            scores = factors[sought] @ (
                weights * factors[given][triple[given]] * factors[1][triple[1]]
            )
            true = x.coords[queries == int(triple[given]) * x.shape[1] + triple[1], sought]
            own, rivals = scores[triple[sought]], np.delete(scores, true)
            found.append(1 + np.sum(rivals > own) + np.sum(rivals == own) / 2)
    return np.array(found)


def main() -> None:
    """Print each solver's mean reciprocal rank, and its share of triples in the first ten."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tensor")
    parser.add_argument("--rank", type=int, default=16)
    parser.add_argument("--held-out", type=int, default=2000, help="the number of triples")
    parser.add_argument("--sweeps", type=int, default=20, help="of cp_gcp")
    parser.add_argument("--losses", nargs="*", default=["bernoulli", "logistic"])
    args = parser.parse_args()
    x = jm.load(args.tensor)
    held = np.random.default_rng(0).permutation(x.nnz) < args.held_out
    train = jm.SparseTensor(x.coords[~held], x.values[~held], x.shape)
    s = jm.build_schedule(train)

    def show(name: str, model: jm.CPModel) -> None:
        found = places(x, x.coords[held], model)
        print(f"| {name} | {np.mean(1 / found):.3f} | {np.mean(found <= 10):.3f} |", flush=True)

    counts = [
        np.bincount(i, minlength=n)[:, None] for i, n in zip(train.coords.T, x.shape, strict=True)
    ]
    show("by popularity alone", jm.CPModel(np.ones(1), counts))
    show("cp_als", jm.cp_als(s, args.rank).model)
    for loss in args.losses:
        show(f"cp_gcp, {loss}", jm.cp_gcp(s, args.rank, loss=loss, max_iters=args.sweeps).model)


if __name__ == "__main__":
    main()
