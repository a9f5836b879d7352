"""The files and folders under --out."""
