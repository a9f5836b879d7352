"""`geosemi sweep`: many runs on one data set, with Ray Tune."""
