"""Converts files as they are distributed into a store. The public API is the `geosemi` package."""
