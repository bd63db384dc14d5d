"""Files as people save them are read alike, and files are written whole or not at all."""

import json
import os
import tomllib

import equinox as eqx
import pytest

import jaxinv as ji
from jaxinv._io.text import SIZE_LIMIT, decode, read_document
from jaxinv._runtime.files import write_atomically

TOML = """\
# Coût par unité
holding_cost = 1.5
shortage_cost = 9
[demand]
kind = "poisson"
mean = 4
[[suppliers]]
name = "Müller"
lead_time = 2
"""
DOCUMENT = tomllib.loads(TOML)
JSON = json.dumps(DOCUMENT, indent=2, ensure_ascii=False)


@pytest.fixture
def saved(tmp_path):
    def save(contents):
        path = tmp_path / "problem.txt"
        path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return path

    return save


@pytest.mark.parametrize("text", [TOML, JSON], ids=["toml", "json"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_encodings_and_line_ends_read_alike(saved, text, encoding):
    for mark in ("", "\ufeff"):
        for line_end in ("\n", "\r\n", "\r"):
            data = (mark + text.replace("\n", line_end)).encode(encoding)
            assert read_document(saved(data)) == DOCUMENT


def test_load_problem_equals_from_dict(saved):
    problem = ji.load_problem(saved(TOML.encode("utf-16")))
    assert problem.suppliers[0].name == "Müller"
    assert eqx.tree_equal(problem, ji.Problem.from_dict(DOCUMENT))


def test_a_legacy_code_page_is_harmless_in_comments(saved):
    text = TOML.replace("Müller", "Miller")
    assert read_document(saved(text.encode("cp1252"))) == tomllib.loads(text)


def test_a_legacy_code_page_is_named_not_guessed():
    data = "item\r\nМука\r\n".encode("cp1251")
    assert decode(data, "history.csv", encoding="cp1251") == "item\nМука\n"
    with pytest.raises(ji.InputError, match=r"history\.csv, line 2: byte 0xcc .* UTF-8"):
        decode(data, "history.csv")
    with pytest.raises(ji.InputError, match="'klingon' is unknown"):
        decode(data, "history.csv", encoding="klingon")


def test_a_byte_order_mark_outranks_a_named_encoding():
    assert decode("é".encode("utf-8-sig"), "history.csv", encoding="cp1252") == "é"


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (" \n", "is empty"),
        (TOML.encode("cp1252"), r"'M\?ller' is not in UTF-8"),
        (JSON.encode("cp1252"), r"'M\?ller' is not in UTF-8"),
        (TOML.encode("utf-16")[:-1], "not valid UTF-16"),
        (b"PK\x03\x04\x14\x00\x00\x00\x08\x00" + bytes(range(256)), "not a text file"),
        (TOML.replace("1.5", "1,5"), "(?s)not valid TOML.*line 2.*decimal point"),
        (TOML.replace('"poisson"', "“poisson”"), "(?s)line 5.*Retype '“'"),
        (JSON[:-5], "not valid JSON"),
        ("// exported\n" + JSON, "not valid JSON.*line 1"),
        (TOML.replace("Müller", "表x").encode("cp932", "ignore"), "Save the file as UTF-8"),
        ('{"step": 1, "step": 2}', "'step' appears twice"),
        (f"[{JSON}]", "holds a list"),
        ("x = " + "[" * 5000, "nested too deeply|not valid TOML"),
        ("x = " + "9" * 5000, "not valid TOML"),
    ],
    ids=lambda value: ascii(value[:20]),
)
def test_unreadable_files_name_the_cause(saved, contents, message):
    with pytest.raises(ji.InputError, match=message) as error:
        read_document(saved(contents))
    assert "problem.txt" in str(error.value)


def test_paths_that_are_not_files(tmp_path):
    for path in (tmp_path, tmp_path / "missing.toml"):
        with pytest.raises(ji.InputError, match="Cannot read"):
            ji.load_problem(path)
    with pytest.raises(ji.InputError, match="name of a file"):
        ji.load_problem(DOCUMENT)


def test_the_size_limit(saved):
    padded = JSON.encode().ljust(SIZE_LIMIT)
    assert read_document(saved(padded)) == DOCUMENT
    with pytest.raises(ji.TooLargeError, match="16 MB"):
        read_document(saved(padded + b" "))


def test_a_file_is_replaced_only_when_complete(saved):
    path = saved("old")
    path.chmod(0o640)
    with write_atomically(path) as file:
        file.write(b"new")
        file.flush()
        assert path.read_text() == "old"
    assert path.read_text() == "new"
    assert path.stat().st_mode & 0o777 == 0o640
    assert list(path.parent.iterdir()) == [path]


def test_an_interrupted_write_leaves_the_old_file(saved):
    def interrupted_write():
        with write_atomically(path) as file:
            file.write(b"half")
            raise KeyboardInterrupt

    path = saved("old")
    with pytest.raises(KeyboardInterrupt):
        interrupted_write()
    assert path.read_text() == "old"
    assert list(path.parent.iterdir()) == [path]


def test_writing_keeps_links_and_pipes(saved, tmp_path):
    link, pipe = tmp_path / "link", tmp_path / "pipe"
    link.symlink_to(saved("old"))
    os.mkfifo(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        for path in (link, pipe):
            with write_atomically(path) as file:
                file.write(b"new")
        assert reader.read() == link.read_bytes() == b"new"
    assert link.is_symlink()
    assert pipe.is_fifo()


def test_writing_to_a_missing_directory(tmp_path):
    path = tmp_path / "missing" / "plan.csv"
    with pytest.raises(ji.InputError, match=r"Cannot write .*plan\.csv"), write_atomically(path):
        pass


@pytest.mark.parametrize(("name", "contents"), [("h.csv", b"a,1\n"), ("H.XLSX", b"PK\x03\x04\0")])
def test_a_table_given_as_a_problem_points_to_plan(tmp_path, name, contents):
    (tmp_path / name).write_bytes(contents)
    with pytest.raises(ji.InputError, match="jaxinv plan"):
        read_document(tmp_path / name)
