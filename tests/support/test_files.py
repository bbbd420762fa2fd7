"""Writing over a file widens no access, and a pipe or a descriptor is written through."""

import errno
import os
import stat
import struct
import sys
from pathlib import Path

import pytest

from kcmc_jax.support.files import write_text

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows has none of these")
ACCESS = "system.posix_acl_access"
# Linux's form of: the owner and the user 12345 may read and write, and the group and others not.
ENTRIES = [(0x01, 6, -1), (0x02, 6, 12345), (0x04, 0, -1), (0x10, 6, -1), (0x20, 0, -1)]
ACL = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in ENTRIES)


def set_acl(path, name):
    try:
        os.setxattr(path, name, ACL)
    except (AttributeError, OSError):
        pytest.skip("this file system has no POSIX ACLs")


def refuse(*_):
    raise OSError(errno.EPERM, "not permitted")


@pytest.fixture
def old(tmp_path):
    path = tmp_path / "file"
    path.write_text("the old text")
    path.chmod(0o640)
    return path


@pytest.mark.parametrize("obstacle", [None, "it cannot be set", "it cannot be read"])
def test_an_acl_is_kept(old, monkeypatch, obstacle):
    set_acl(old, ACCESS)
    if obstacle == "it cannot be set":
        monkeypatch.setattr(os, "setxattr", refuse)
    if obstacle == "it cannot be read":
        monkeypatch.delattr(os, "listxattr")
    write_text(old, "new")
    assert os.getxattr(old, ACCESS) == ACL
    assert old.read_text() == "new"
    assert list(old.parent.iterdir()) == [old]


def test_the_folders_acl_is_not_gained(old):
    set_acl(old.parent, "system.posix_acl_default")
    write_text(old, "new")
    assert ACCESS not in os.listxattr(old)
    assert stat.S_IMODE(old.stat().st_mode) == 0o640


def test_the_groups_rights_do_not_pass_to_another_group(old, monkeypatch):
    group = old.stat().st_gid + 1
    try:
        os.chown(old, -1, group)
    except OSError:
        pytest.skip("this user cannot give a file to another group")
    monkeypatch.setattr(os, "chown", refuse)
    write_text(old, "new")
    assert (old.stat().st_gid, old.read_text()) == (group, "new")


def test_a_failure_within_the_old_file_puts_its_content_back(old, monkeypatch):
    write = Path.write_bytes

    def run_out_of_room(path, content):
        write(path, content[:12])
        if len(content) > 12:
            raise OSError(errno.ENOSPC, "no space")

    monkeypatch.delattr(os, "listxattr", raising=False)
    monkeypatch.setattr(Path, "write_bytes", run_out_of_room)
    with pytest.raises(OSError, match="no space"):
        write_text(old, "a new and longer text")
    assert old.read_text() == "the old text"


def test_a_fifo_is_written_through(tmp_path):
    path = tmp_path / "fifo"
    os.mkfifo(path)
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_text(path, "Γ")
        assert reader.read() == "Γ".encode()
    assert path.is_fifo()


def test_a_pipe_is_written_through():
    source, sink = os.pipe()
    write_text(f"/dev/fd/{sink}", "text")
    os.close(sink)
    with open(source) as reader:
        assert reader.read() == "text"


def test_standard_output_keeps_what_was_printed_to_the_file_behind_it(capfd):
    print("before")
    write_text("/dev/stdout", "text\n")
    print("after")
    assert capfd.readouterr().out == "before\ntext\nafter\n"
