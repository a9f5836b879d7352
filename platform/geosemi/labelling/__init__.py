"""From imagery with no labels to a map: the labelling page, and what it shares with commands."""
