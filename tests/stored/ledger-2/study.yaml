batch: 16
inputs:
  a: {distribution: normal, mean: 0, std: 1}
  b: {distribution: normal, mean: 0, std: 1}
model: {python: "model.py:model"}
steps:
  risk: {rare_event: auto, event: y > 4, budget: 100}
  best: {optimization: ego, minimize: loss, budget: 20}
