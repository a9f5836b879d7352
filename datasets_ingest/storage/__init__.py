"""Local and remote files through one interface."""
