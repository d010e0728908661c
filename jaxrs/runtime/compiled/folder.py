"""The folder of compiled code: private, bounded in size, and safe for several processes.

Loading an entry runs its code. So a folder is used only if it is the user's own and nobody else can
write to it. An entry appears by an atomic rename, and starts with the SHA-256 digest of its name and
content, so a damaged one is seen and rebuilt. No fault here is an error.
"""

import contextlib
import hashlib
import os
import stat
import tempfile
from pathlib import Path

MOST_BYTES = 500_000_000  # beyond this, the entries that have gone unused for longest are removed
_SUFFIX = ".jaxrs"


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows, where a profile's folders are private already
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def usable() -> Path | None:
    """The folder, made if need be; `None` if there is to be none, or it cannot be trusted."""
    given = os.environ.get("JAXRS_CACHE_DIR")
    if given == "":
        return None
    try:
        base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        path = Path(given).expanduser() if given else Path(base) / "jaxrs"
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        return path if _is_private(path.stat()) else None
    except (OSError, RuntimeError):
        return None


def _seal(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def read(key: str) -> bytes | None:
    if (folder := usable()) is None:
        return None
    path = folder / (key + _SUFFIX)
    try:
        with open(path, "rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            seal, content = file.read(32), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return content if seal == _seal(key, content) else None


def write(key: str, content: bytes) -> None:
    if (folder := usable()) is None or not folder.stat().st_mode & stat.S_IWUSR:
        return
    with contextlib.suppress(OSError):
        # A draft has the suffix too, so that one which a crash leaves behind is removed in time.
        handle, draft = tempfile.mkstemp(_SUFFIX, "draft-", folder)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_seal(key, content) + content)
            os.replace(draft, folder / (key + _SUFFIX))
        finally:
            Path(draft).unlink(missing_ok=True)
        _trim(folder)


def _trim(folder: Path) -> None:
    entries = []
    for path in folder.glob("*" + _SUFFIX):
        with contextlib.suppress(OSError):  # another process may have removed it
            entries.append((path.stat(), path))
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)
