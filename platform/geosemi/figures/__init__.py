"""Pictures of a run, as PNG bytes."""
