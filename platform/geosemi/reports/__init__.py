"""Tables and pages, built from artifacts alone."""
