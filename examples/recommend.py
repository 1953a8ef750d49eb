"""Recommend destinations to airlines, and judge such lists against the most popular ones."""

import jaxmttkrp as jm

x = jm.load_example()  # airline, destination, month and hour
fitted, held_out = jm.split(x, 0.2)

result = jm.cp_implicit(fitted, rank=16, items=1)
print("chose", result.options)
print(jm.judge_ranking(result, fitted, held_out))

model = jm.LabelledModel(result, fitted)
print(model.top(1, each=0, count=1, without=x).to_pydict())
print(model.similar(1, "SFO", count=3).to_pydict())
