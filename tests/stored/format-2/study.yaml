inputs:
  x: {distribution: uniform, min: 0, max: 1}
  grade: {distribution: discrete, values: [a, b]}
  k: {distribution: lognormal, mu_log: 0, sigma_log: 1}
model: {python: "model.py:model"}
steps:
  runs: {design: table, file: points.csv}
  summary: {propagation: statistics, of: runs}
  kriging: {metamodel: kriging, of: runs}
  chaos: {metamodel: chaos, of: runs}
  polynomial: {metamodel: polynomial, of: runs, degree: 1}
  network: {metamodel: neural_network, of: runs}
  worn: {rare_event: subset, event: wear > 2, budget: 300}
