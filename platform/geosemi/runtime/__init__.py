"""Where work runs: the executor, and Ray's session and resources."""
