"""Hyperparameter sweeps: the controller, the search, pruning and the Ray Tune adapter."""
