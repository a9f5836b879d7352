"""Python imports this in each process that the tests start, Ray's included."""

import gc

gc.set_threshold(100_000)  # a fifth of the time to import torch and Ray is garbage collection
