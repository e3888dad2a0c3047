"""The Markov Chain Density Estimator for PyTorch."""
