"""Bounds far above real use, so that a damaged or hostile file is refused before any work."""

MAX_PIXELS = 100_000_000_000  # of one image: a thousand MiniFrance tiles
MAX_BANDS = 2048
MAX_TEXT_BYTES = 16 << 20
MAX_YAML_BYTES, MAX_YAML_DEPTH, MAX_YAML_VALUES = 256 << 10, 20, 100_000  # with aliases expanded
MAX_ARCHIVE_FILES = 20_000_000
# An archive may unpack to the larger of these.
MAX_ARCHIVE_BYTES, MAX_ARCHIVE_EXPANSION = 16 << 30, 200
