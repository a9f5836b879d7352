"""Checks of a data set's splits (Castillo-Navarro et al., 2021, section 4)."""
