"""Where installing has not built the kernels, they are built once in the cache, or done without."""

import os
import shlex
import shutil
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from importlib.machinery import EXTENSION_SUFFIXES

import pytest

from layerfem.kernels import build, library


@pytest.fixture
def uninstalled(tmp_path, monkeypatch):
    """Sources with no library beside them, and an empty cache."""
    ignore = shutil.ignore_patterns("*.so")
    monkeypatch.setattr(
        build, "SOURCES", shutil.copytree(build.SOURCES, tmp_path / "k", ignore=ignore)
    )
    monkeypatch.setattr(library, "_found", library._found.__wrapped__)
    monkeypatch.setenv("LAYERFEM_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache" / "kernels"


def test_callers_at_once_build_one_library_in_place_of_a_damaged_one(
    uninstalled, tmp_path, monkeypatch
):
    compiler, real = tmp_path / "cc", os.environ.get("CC") or sysconfig.get_config_var("CC")
    compiler.write_text(f'#!/bin/sh\necho >> "$0.calls"\nexec {real} "$@" -O0\n')
    compiler.chmod(0o755)
    monkeypatch.setenv("CC", shlex.quote(str(compiler)))
    (uninstalled / "tmp-of-a-killed-run").mkdir(parents=True)
    (uninstalled / (build.module_name() + EXTENSION_SUFFIXES[0])).touch()
    with ThreadPoolExecutor(3) as pool:
        modules = list(pool.map(lambda _: library.library(), range(3)))
    assert [module.lib.largest_entry(2, [1.0, -3.0]) for module in modules] == [3.0] * 3
    assert (tmp_path / "cc.calls").read_text() == "\n\n"  # To compile and to link.
    assert not list(uninstalled.glob("tmp*"))


def test_a_failing_compiler_leaves_no_library(uninstalled, monkeypatch):
    monkeypatch.setenv("CC", "false")
    assert library.library() is None
    assert [path.name for path in uninstalled.iterdir() if path.name != "lock"] == []


def test_an_unwritable_cache_leaves_no_library(uninstalled):
    uninstalled.parent.touch()
    assert library.library() is None


def test_changed_sources_get_another_name(uninstalled):
    before = build.module_name()
    (build.SOURCES / "intervals.h").write_text("")
    assert build.module_name() != before
