# A first study: how far does a cantilever sag? Start with `uqflow try study.yaml`, then `uqflow run study.yaml`.
name: cantilever
seed: 2

inputs:
  load:   {distribution: gumbel, mean: 900, std: 120, unit: N}
  young:  {distribution: lognormal, mean: 210e3, std: 8e3, unit: MPa}
  height: {distribution: uniform, min: 39, max: 41, unit: mm}
  width: 20                      # a constant
  length: 1000

model:
  command: "{{ python }} solver.py beam.in"    # your solver's command line; each run has a directory of its own
  decks: [beam.in]                             # its input files, with {{ markers }}
  timeout: 1m
  outputs:
    sag:    {file: stdout, key: tip sag, unit: mm}
    stress: {file: stdout, key: max stress, unit: MPa}

steps:
  runs:    {design: lhs, size: 50}
  summary: {propagation: statistics, of: runs}
  bound:   {quantile: wilks, output: sag, level: 0.95, confidence: 0.95}
