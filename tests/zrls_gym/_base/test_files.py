import os

import pytest

from zrls_gym import InputError
from zrls_gym._base.files import marked_encoding, read_bytes, replacing, write_text


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32", "utf-16-le", "utf-16-be"])
def test_an_encoding_is_told_from_the_first_bytes(encoding):
    data = "time,Température\n".encode(encoding)
    assert data.decode(marked_encoding(data)) == "time,Température\n"


@pytest.mark.parametrize("data", [b"", "é,x\n".encode(), "é,x\n".encode("cp1252"), bytes(100)])
def test_no_encoding_is_guessed(data):
    assert marked_encoding(data) is None


def test_reading_names_a_missing_or_oversized_file(tmp_path):
    with pytest.raises(InputError, match=r"cannot read .*absent"):
        read_bytes(tmp_path / "absent", 4)
    write_text(tmp_path / "file", "12345")
    assert read_bytes(tmp_path / "file", 5) == b"12345"
    with pytest.raises(InputError, match="limit of 4 bytes"):
        read_bytes(tmp_path / "file", 4)


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path):
    def write_half():
        with replacing(path) as scratch:
            assert scratch.suffix == ".txt"
            scratch.write_text("ne")
            raise KeyboardInterrupt

    path = tmp_path / "new folder" / "file.txt"
    write_text(path, "old")
    with pytest.raises(KeyboardInterrupt):
        write_half()
    assert path.read_text() == "old"
    assert list(path.parent.iterdir()) == [path]


def test_a_file_keeps_its_mode(tmp_path):
    (tmp_path / "file").touch(0o600)
    write_text(tmp_path / "file", "text")
    assert (tmp_path / "file").stat().st_mode & 0o777 == 0o600


def test_a_link_is_written_through(tmp_path):
    (tmp_path / "link").symlink_to("file")
    write_text(tmp_path / "link", "text")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "file").read_text() == "text"


@pytest.mark.parametrize("make", [os.mkdir, os.mkfifo])
def test_only_a_file_is_replaced(tmp_path, make):
    make(tmp_path / "taken")
    with pytest.raises(InputError, match="folder or a device"):
        write_text(tmp_path / "taken", "text")


def test_a_failure_names_the_file_and_not_its_scratch_copy(tmp_path):
    with pytest.raises(FileNotFoundError) as caught, replacing(tmp_path / "never written"):
        pass
    assert caught.value.filename == str(tmp_path / "never written")
