import sys

import pytest

from fastenkf import InputError
from fastenkf.cli.output import check_picture, new_figure, whole_file, whole_folder


def write_file(path, text, *, overwrite=False, then=None):
    with whole_file(path, overwrite=overwrite) as scratch:
        scratch.write_text(text)
        if then:
            raise then


def write_folder(path, text, *, overwrite=False, then=None):
    with whole_folder(path, ["a", "b"], overwrite=overwrite) as files:
        for file in files:
            file.write_text(text)
        if then:
            raise then


def contents(folder):
    return {str(p.relative_to(folder)): p.is_file() and p.read_text() for p in folder.rglob("*")}


@pytest.mark.parametrize("write", [write_file, write_folder])
def test_an_interrupted_write_leaves_what_was_there(tmp_path, write):
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path / "out", "new", then=KeyboardInterrupt)
    assert contents(tmp_path) == {}
    write(tmp_path / "out", "old")
    before = contents(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path / "out", "new", overwrite=True, then=KeyboardInterrupt)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("write", [write_file, write_folder])
def test_a_file_is_replaced_only_with_overwrite(tmp_path, write):
    write(tmp_path / "out", "old")
    with pytest.raises(InputError, match="--overwrite"):
        write(tmp_path / "out", "new")
    write(tmp_path / "out", "new", overwrite=True)
    assert set(contents(tmp_path).values()) - {False} == {"new"}


def test_a_folder_keeps_its_other_files(tmp_path):
    (tmp_path / "namelist").write_text("mine")
    write_folder(tmp_path, "new", overwrite=True)
    assert contents(tmp_path) == {"namelist": "mine", "a": "new", "b": "new"}


@pytest.mark.parametrize("write", [write_file, write_folder])
def test_a_missing_parent_folder_is_named(tmp_path, write):
    with pytest.raises(InputError, match=r"no folder .*absent"):
        write(tmp_path / "absent" / "out", "new")


def test_without_matplotlib_a_picture_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(InputError, match="pip install matplotlib"):
        new_figure(4, 3)


def test_an_unknown_picture_format_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"\.png"):
        check_picture(tmp_path / "maps.nc")
