"""The cache folder is private and bounded, and an entry comes back whole or not at all."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from jaxmttkrp._util import cache

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv(cache.OFF_SWITCH, raising=False)
    return tmp_path / "cache" / "jaxmttkrp" / "kernels"


def test_an_entry_comes_back_from_a_folder_that_is_made_private(folder):
    assert cache.read_entry("key") is None
    cache.write_entry("key", b"code")
    assert cache.read_entry("key") == b"code"
    assert not any(path.stat().st_mode & 0o077 for path in (folder.parent, *folder.iterdir()))


@pytest.mark.parametrize("damage", ["cut", "empty", "changed", "swapped", "writable", "pipe"])
def test_a_damaged_entry_is_refused_and_then_replaced(folder, damage):
    cache.write_entry("key", b"code")
    (entry,) = folder.iterdir()
    cache.write_entry("other", b"evil")
    (other,) = set(folder.iterdir()) - {entry}
    stored = entry.read_bytes()
    contents = {"cut": stored[:-1], "empty": b"", "changed": stored[:-1] + b"!"}
    entry.write_bytes((contents | {"swapped": other.read_bytes()}).get(damage, stored))
    if damage == "writable":
        entry.chmod(0o666)
    elif damage == "pipe":
        entry.unlink()
        os.mkfifo(entry)
    assert cache.read_entry("key") is None
    cache.write_entry("key", b"code")
    assert cache.read_entry("key") == b"code"


@pytest.mark.parametrize(("level", "mode"), [(0, 0o777), (1, 0o1777), (1, 0o770), (2, 0o777)])
def test_a_folder_that_others_can_write_or_replace_is_not_used(folder, level, mode, monkeypatch):
    monkeypatch.setattr(cache, "_is_own_group", lambda gid: False)
    cache.write_entry("key", b"code")
    (folder, *folder.parents)[level].chmod(mode)
    with pytest.warns(RuntimeWarning, match="other users can write"):
        assert cache.read_entry("key") is None
    cache.write_entry("new", b"code")
    assert len(list(folder.iterdir())) == 1


def test_a_relative_folder_is_ignored(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", "here")
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    assert cache.cache_folder() == tmp_path / "home" / ".cache" / "jaxmttkrp"


def test_with_the_switch_off_or_no_place_for_a_folder_nothing_is_kept(tmp_path, monkeypatch):
    monkeypatch.setenv(cache.OFF_SWITCH, "1")
    cache.write_entry("key", b"code")
    assert not list(tmp_path.iterdir())
    monkeypatch.delenv(cache.OFF_SWITCH)
    (tmp_path / "cache").touch(0o600)
    cache.write_entry("key", b"code")
    assert cache.read_entry("key") is None


def test_a_read_only_folder_is_still_read(monkeypatch):
    def refuse(*args, **options):
        raise PermissionError

    cache.write_entry("key", b"code")
    monkeypatch.setattr(cache.tempfile, "mkstemp", refuse)
    monkeypatch.setattr(os, "utime", refuse)
    cache.write_entry("new", b"code")
    assert (cache.read_entry("key"), cache.read_entry("new")) == (b"code", None)


def test_the_entries_that_were_used_longest_ago_go_first(folder, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 35_000)
    for age, key in enumerate("abc"):
        cache.write_entry(key, bytes(10_000))
        os.utime(cache._path(key), (age, age))
    cache.read_entry("a")
    cache.write_entry("d", bytes(10_000))
    assert [key for key in "abcd" if cache.read_entry(key)] == ["a", "c", "d"]


def test_a_reader_never_sees_half_of_what_others_write(folder):
    def write_and_read(number):
        cache.write_entry("key", bytes([number]) * 100_000)
        return len(set(cache.read_entry("key")))

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(write_and_read, range(40))) == {1}
    assert len(list(folder.iterdir())) == 1


def test_source_that_changed_after_the_import_has_no_digest(monkeypatch):
    monkeypatch.setattr(cache, "IMPORT_TIME", 0)
    assert cache.source_digest.__wrapped__() is None
