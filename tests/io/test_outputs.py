"""Outputs that cannot be replaced are found before the work, and never cost its result."""

import errno
import os
import re
import shutil
import tempfile
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxinv as ji
from jaxinv._cli.app import app
from jaxinv._io.tables import write_table
from jaxinv._runtime.files import check_writable

TABLE = pd.DataFrame({"item": ["bolt"], "order": [3]})


def read_only(path, _):
    path.chmod(0o444)


def refuse(monkeypatch, name, path):
    real = getattr(os, name)

    def refusing(*arguments, **options):
        if str(path) in map(str, arguments):
            raise PermissionError(errno.EACCES, "Permission denied")
        return real(*arguments, **options)

    monkeypatch.setattr(os, name, refusing)


def open_in_excel(path, monkeypatch):
    """Stand in for Windows, which lets nobody else write to the file or replace it."""
    refuse(monkeypatch, "open", path)
    refuse(monkeypatch, "replace", path)


def taken_at_the_last_moment(path, monkeypatch):
    refuse(monkeypatch, "replace", path)


@pytest.mark.parametrize("block", [read_only, open_in_excel])
@pytest.mark.parametrize(
    "command",
    [
        "plan history.csv --problem terms.toml --out old.xlsx",
        "plan history.csv --problem terms.toml --save old.jaxinv",
        "plan history.csv --problem terms.toml --out new.csv --report old.html",
        "order plan.csv --stock stock.csv --out old.csv",
        "solve problem.toml --save old.jaxinv",
        "solve problem.toml --checkpoint old.jaxinv",
        "tune problem.toml --plot old.png",
    ],
)
def test_it_is_refused_before_any_input_is_read(command, block, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (old := tmp_path / command.split()[-1]).write_text("old")
    block(old, monkeypatch)
    result = CliRunner().invoke(app, command.split(), catch_exceptions=False)
    assert result.exit_code == 1
    assert f"{old.name}', which cannot be replaced" in " ".join(result.stderr.split())
    assert (list(tmp_path.iterdir()), old.read_text()) == ([old], "old")


def test_the_check_leaves_a_good_file_as_it_was(tmp_path):
    (old := tmp_path / "old.csv").write_text("old")
    changed = old.stat().st_mtime_ns
    check_writable("--out", old)
    assert (list(tmp_path.iterdir()), old.read_text()) == ([old], "old")
    assert old.stat().st_mtime_ns == changed


def kept_from(path):
    with pytest.raises(ji.InputError, match=r"Cannot write .*orders\.csv") as refusal:
        write_table(path, TABLE)
    kept = Path(re.search(r"kept as (.*)\.$", str(refusal.value))[1])
    assert kept.suffix == ".csv"
    pd.testing.assert_frame_equal(pd.read_csv(kept), TABLE)
    return kept


@pytest.mark.parametrize("block", [read_only, open_in_excel, taken_at_the_last_moment])
def test_a_result_is_kept_beside_a_file_that_was_blocked_meanwhile(block, tmp_path, monkeypatch):
    (old := tmp_path / "orders.csv").write_text("old")
    block(old, monkeypatch)
    kept = {kept_from(old), kept_from(old)}
    assert (len(kept), old.read_text()) == (2, "old")
    assert set(tmp_path.iterdir()) == {old, *kept}


def test_a_result_is_kept_elsewhere_if_its_folder_went_away(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    (folder := tmp_path / "share").mkdir()
    check_writable("--out", folder / "orders.csv")
    shutil.rmtree(folder)
    assert tmp_path in kept_from(folder / "orders.csv").parents
