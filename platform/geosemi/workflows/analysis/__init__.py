"""`geosemi analyze`."""
