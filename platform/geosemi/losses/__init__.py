"""Losses, as pure functions. They compute in float32 whatever the network does."""
