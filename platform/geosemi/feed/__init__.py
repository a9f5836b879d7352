"""(seed, step, slot) -> sample, and the Ray Data pipeline that reads the samples."""
