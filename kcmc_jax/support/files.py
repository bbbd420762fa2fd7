"""Writing a file without harm to the one that it replaces."""

import os
import stat
import sys
import uuid
from contextlib import suppress
from pathlib import Path


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write `text` in UTF-8. An error names the path as it was given."""
    try:
        _replace(Path(path).resolve(), text)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None


def _replace(target: Path, text: str) -> None:
    """Write the whole file or none of it, and let no one read it who could not read the old."""
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    old = target.stat() if target.exists() else None
    try:
        draft.touch(0o666 if old is None else 0o600, exist_ok=False)
        draft.write_text(text, encoding="utf-8")
        if old is not None:
            _copy_permissions(old, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _copy_permissions(old: os.stat_result, path: Path) -> None:
    if sys.platform != "win32":
        for owner in (-1, old.st_uid):  # a member may keep the group, and only root the owner
            with suppress(OSError):
                os.chown(path, owner, old.st_gid)
    path.chmod(stat.S_IMODE(old.st_mode))
