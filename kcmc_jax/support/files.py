"""Writing a file without harm to the one that it replaces."""

import errno
import os
import stat
import sys
import uuid
from contextlib import suppress
from pathlib import Path

_MOST_LINKS = 40  # as many as Linux follows


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write `text` in UTF-8. An error names the path as it was given."""
    content = text.encode()
    try:
        _write(Path(path), content)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None


def _write(path: Path, content: bytes) -> None:
    if (descriptor := _descriptor(path)) is not None:
        _write_through(descriptor, content)
    elif path.exists() and not path.is_file():  # a pipe or a device
        path.write_bytes(content)
    elif not _replace(path.resolve(), content):
        _overwrite(path, content)


def _descriptor(path: Path) -> int | None:
    """The open descriptor that a path such as /dev/stdout names.

    If a file lies behind it, opening that again would erase what the program has printed.
    """
    for _ in range(_MOST_LINKS):
        if path.name.isdecimal() and path.parent.resolve() == Path("/dev/fd").resolve():
            return int(path.name)
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    return None


def _write_through(descriptor: int, content: bytes) -> None:
    for stream in sys.stdout, sys.stderr:  # what was printed earlier comes first
        with suppress(AttributeError, ValueError):  # it is absent, or closed
            stream.flush()
    with open(descriptor, "wb", closefd=False) as file:
        file.write(content)


def _replace(target: Path, content: bytes) -> bool:
    """Write the whole file or none of it; none if the new one cannot have the old one's access."""
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    exists = target.exists()
    if exists and not hasattr(os, "listxattr"):  # only on Linux can Python read an ACL
        return False
    try:
        draft.touch(0o600 if exists else 0o666, exist_ok=False)
        draft.write_bytes(content)
        if exists and not _copy_access(target, draft):
            return False
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
    return True


def _overwrite(path: Path, content: bytes) -> None:
    """Write within the old file, which so keeps its access. A failure puts its content back."""
    old = path.read_bytes()
    try:
        path.write_bytes(content)
    except BaseException:
        with suppress(OSError):
            path.write_bytes(old)
        raise


def _copy_access(source: Path, draft: Path) -> bool:
    """Give the draft the group, the ACL and the mode of the source, and say if it took them."""
    assert sys.platform == "linux"
    old = source.stat()
    for owner in (-1, old.st_uid):  # a member may keep the group, and only root the owner
        with suppress(OSError):
            os.chown(draft, owner, old.st_gid)
    if draft.stat().st_gid != old.st_gid:
        return False
    try:
        wanted = _access_lists(source)
        for name in _access_lists(draft).keys() - wanted.keys():  # inherited from the folder
            os.removexattr(draft, name)
        for name, value in wanted.items():
            os.setxattr(draft, name, value)
    except OSError:
        return False
    draft.chmod(stat.S_IMODE(old.st_mode))
    return True


def _access_lists(path: Path) -> dict[str, bytes]:
    assert sys.platform == "linux"
    try:
        names = os.listxattr(path)
    except OSError as error:
        if error.errno != errno.ENOTSUP:
            raise
        return {}
    return {name: os.getxattr(path, name) for name in names if name.startswith("system.")}
