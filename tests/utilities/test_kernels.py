"""Compiled code on shared machines, which may have nowhere to keep it."""

import importlib.util
import os
import subprocess
import sys
import tempfile
from types import ModuleType

import numpy as np
import pytest
from numba.core.compiler import CompileResult

from idfit import utilities
from idfit.utilities import kernels


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Imports a module with a kernel anew, as another process would."""
    source = tmp_path / "install" / "halving.py"
    utilities.write_text(source, "from idfit.utilities import kernel\n@kernel\ndef half(x): return x[0] / 2")
    (tmp_path / "tmp").mkdir()
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))

    def load():
        module = importlib.util.module_from_spec(importlib.util.spec_from_file_location("halving", source))
        monkeypatch.setitem(sys.modules, "halving", module)
        exec(compile(source.read_text(), source, "exec"), vars(module))
        return module.half

    return load


def compilations(half):
    assert half(np.array([3])) == 1.5
    return sum(half.stats.cache_misses.values())


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX")
@pytest.mark.parametrize(("blocked", "used"), [(0, "install"), (1, "home"), (2, "tmp"), (3, None)])
def test_kernels_fall_back_from_folder_to_folder(fresh, tmp_path, blocked, used):
    # A file in the folder's place keeps out even the superuser.
    for name in ["install/__pycache__", "home", f"tmp/idfit-kernels-{os.getuid()}"][:blocked]:
        (tmp_path / name).touch()
    assert [compilations(fresh()), compilations(fresh())] == [1, 0 if used else 1]
    assert [path.relative_to(tmp_path).parts[0] for path in tmp_path.rglob("*.kernel")] == [used] * bool(used)


def test_a_full_disk_does_not_stop_a_kernel(fresh, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert compilations(fresh()) == 1 and not list(tmp_path.rglob("*.kernel"))


def test_signatures_never_share_a_file_and_damage_heals(fresh, tmp_path):
    first, second = fresh(), fresh()
    assert (first(np.array([3])), second(np.array([5.0]))) == (1.5, 2.5)
    stored = list(tmp_path.rglob("*.kernel"))
    assert len(stored) == 2 and fresh()(np.array([7.0])) == 3.5
    for path in stored:
        path.write_bytes(path.read_bytes()[:-100])
    assert [compilations(fresh()), compilations(fresh())] == [1, 0]


def test_an_edited_kernel_is_compiled_again(fresh, tmp_path):
    assert compilations(fresh()) == 1
    source = tmp_path / "install" / "halving.py"
    source.write_text(source.read_text().replace("/ 2", "/ 4"))
    assert fresh()(np.array([3])) == 0.75


def test_two_processes_never_store_code_under_one_symbol(fresh, tmp_path):
    code = "import numpy, halving; halving.half(numpy.ones(1))\n"
    code += "print(halving.half.overloads.popitem()[1].fndesc.mangled_name)"
    names = set()
    for folder in "ab":
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / folder)}
        command = [sys.executable, "-c", code]
        names.add(subprocess.check_output(command, cwd=tmp_path / "install", env=environment))
    assert len(names) == 2


def test_an_edited_helper_in_another_file_is_noticed(fresh, tmp_path, monkeypatch):
    user, used = "from helper import part\n", "import numba\n@numba.njit\ndef part(x): return x / "

    def outcome(divisor):
        helper = tmp_path / "install" / "helper.py"
        helper.write_text(f"{used}{divisor}")
        monkeypatch.setitem(sys.modules, "helper", module := ModuleType("helper"))
        exec(compile(helper.read_text(), helper, "exec"), vars(module))
        return fresh()(np.array([3.0]))

    source = tmp_path / "install" / "halving.py"
    source.write_text(user + source.read_text().replace("x[0] / 2", "part(x[0])"))
    assert [outcome(2), outcome(4)] == [1.5, 0.75]


@pytest.mark.parametrize(
    ("lost", "name"),
    [(CompileResult, "_rebuild"), (CompileResult, "_reduce"), (kernels, "_use_fresh_symbols")],
)
def test_losing_a_private_name_of_numba_costs_only_the_compilation(fresh, monkeypatch, lost, name):
    def gone(*_):
        raise AttributeError(name)

    monkeypatch.setattr(lost, name, gone)
    assert [compilations(fresh()), compilations(fresh())] == [1, 1]
