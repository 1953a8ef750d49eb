"""A Poisson model of flight counts, which heeds small airlines more than least squares does."""

import jaxmttkrp as jm

x = jm.load_example()
result = jm.cp_apr(x, rank=4)
print(f"log-likelihood {result.log_likelihood:,.0f} after {result.iterations} iterations\n")
print(jm.top_components(result, x, count=3))
