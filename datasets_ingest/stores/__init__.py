"""Reading the scene store and the patch store."""
