"""Sampling a map, and assessing it from the filled sample."""
