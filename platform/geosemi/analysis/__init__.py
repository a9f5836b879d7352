"""Whether a split is any good (Castillo-Navarro et al., 2021, section 4). No Ray, no I/O."""
