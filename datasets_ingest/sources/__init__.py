"""Where data comes from when the user has none: downloads and synthetic scenes."""
