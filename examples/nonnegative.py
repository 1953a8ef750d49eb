"""Non-negative components read as parts that add up. Two good starts should find the same ones."""

import jaxmttkrp as jm

x = jm.load_example()
s = jm.build_schedule(x)

first, second = (jm.best_of(s, 4, starts=5, key=key, nonnegative=True) for key in (0, 1))
print(f"fits {first.fit:.4f} and {second.fit:.4f}, match {jm.match_score(first, second):.2f}\n")
print(jm.top_components(first, x, count=3))
