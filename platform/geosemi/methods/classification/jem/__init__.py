"""Joint energy-based models: the method, its network and its sampler."""
