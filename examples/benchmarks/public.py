"""The public problem sets, in the folder that WLCP_DATA names."""

import os
import sys
from pathlib import Path


def files(pattern: str) -> list[Path]:
    """Return the files that match. If there are none, say so beside the tables."""
    folder = os.environ.get("WLCP_DATA")
    found = sorted(Path(folder).glob(pattern)) if folder else []
    if not found:
        print(f"Skipped: set WLCP_DATA to a folder that holds {pattern}.", file=sys.stderr)
    return found
