"""Python imports this in each process that the tests start, Ray's included."""

import atexit
import gc

# With torch and Ray, garbage collection is about a fifth of the time to import them and to exit.
gc.set_threshold(100_000)
atexit.register(gc.freeze)
