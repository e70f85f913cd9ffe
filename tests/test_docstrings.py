"""Every public name has an example, and every example runs."""

import doctest
import inspect
from importlib import import_module

import numpy as np
import pytest

import fastenkf as fe

MODULES = [
    "", ".transforms", ".morphing", ".models", ".twin", ".io",
    ".compat.dapper", ".compat.filterpy", ".compat.esmda", ".compat.nedas",
]  # fmt: skip


@pytest.mark.parametrize("suffix", MODULES)
def test_public_names_have_examples_that_run(suffix, tmp_path, monkeypatch):
    if suffix == ".compat.dapper":
        import_module("dapper_host")
    if suffix == ".compat.nedas":
        pytest.importorskip("NEDAS")
    monkeypatch.chdir(tmp_path)
    module, without = import_module("fastenkf" + suffix), []
    names = {"fe": fe, "np": np} | {name: getattr(module, name) for name in module.__all__}
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for name in module.__all__:
        thing = getattr(module, name)
        if inspect.ismodule(thing) or not getattr(thing, "__module__", "").startswith("fastenkf"):
            continue
        found = doctest.DocTestFinder().find(thing, name, globs=names)
        if not any(one.examples for one in found):
            without.append(name)
        for one in found:
            runner.run(one)
    assert (runner.failures, without) == (0, [])
