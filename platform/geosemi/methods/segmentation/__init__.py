"""The methods that segment scenes."""
