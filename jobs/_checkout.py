"""Makes the code beside jobs/ win over an installed copy, as `--working-dir .` intends."""

import sys
from pathlib import Path

_ROOT = Path(__file__).resolve().parents[1]
if (_ROOT / "platform" / "geosemi").is_dir():
    sys.path[:0] = [str(_ROOT / "platform"), str(_ROOT)]
