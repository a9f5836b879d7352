"""The samples of each step, as a function of (seed, step, slot), and the feeds that read them."""
