"""The paper's Bayesian neural network, on two UCI regression sets."""
