"""A lock that the operating system drops when its process ends, however that happens."""

from __future__ import annotations

import sys
from typing import IO


def try_lock(file: IO[bytes]) -> bool:
    """Lock the open ``file`` until it is closed. False if another holds it."""
    try:
        if sys.platform == "win32":
            import msvcrt

            # Far past the data, as this lock also keeps readers off the bytes that it covers.
            position = file.tell()
            file.seek(2**31 - 2)
            try:
                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            finally:
                file.seek(position)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True
