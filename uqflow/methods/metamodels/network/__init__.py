"""Neural networks: regression by a multilayer perceptron."""
