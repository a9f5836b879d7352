"""Files as distributed -> a store. Internal: the public API is the `geosemi` package."""
