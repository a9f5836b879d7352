"""The files in a zip. They are read in place, and never unpacked."""

import re
import zipfile

from datasets_ingest import limits
from datasets_ingest.errors import GeosemiError


def members(uri: str, archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    """List a zip's files by their path as GDAL spells it: Windows' own tools write backslashes."""
    items = archive.infolist()
    packed, unpacked = sum(i.compress_size for i in items), sum(i.file_size for i in items)
    allowed = max(limits.MAX_ARCHIVE_BYTES, limits.MAX_ARCHIVE_EXPANSION * packed)
    if unpacked > allowed or len(items) > limits.MAX_ARCHIVE_FILES:
        raise GeosemiError(
            f"{uri} would unpack to {unpacked / 1e9:,.0f} GB in {len(items):,} files, which is "
            "beyond the limits. If you trust it, unpack it and give the folder."
        )
    found = {item.filename.replace("\\", "/"): item for item in items}
    for path, item in found.items():
        if re.search(r"^/|^\w:|(^|/)\.\.(/|$)", path):
            raise GeosemiError(f"{uri} holds {path!r}, which lies outside it. Pack it again.")
        if item.flag_bits & 1:
            raise GeosemiError(f"{uri} has a password. Unpack it, and give the folder.")
    return {path: item for path, item in found.items() if not path.endswith("/")}
