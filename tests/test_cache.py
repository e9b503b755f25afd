"""The cache of compiled kernels never serves stale code, and is never needed."""

import io
import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

import sklearn_wlra

pytestmark = pytest.mark.processes

RELEASE_0_1 = "3d082d0"
SOURCE = Path(sklearn_wlra.__file__).parent
FIT = """
import numpy as np, sklearn_wlra as w
X = np.random.RandomState(0).randn(30, 12) + np.arange(30)[:, None]
X[::4, 1] = np.nan
model = w.WeightedLowRank(10, alpha=2.0, solver="als", init="svd", tol=1e-3).fit(X)
print(w.__file__, 1e5 * model.objective_ // 1)
"""
# The smallest kernel, for where it does not matter which one runs.
ONE_KERNEL = """
import numpy as np
from sklearn_wlra._kernels import packed
print(packed.__file__, packed.second_moments(np.array([[2.0, 3.0]])).sum())
"""


def install(folder):
    """Copy the package over whatever is there. As pip does, leave numba's files."""
    for old in folder.rglob("*.py*"):
        if old.suffix in (".py", ".pyc"):
            old.unlink()
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(SOURCE, folder / "sklearn_wlra", ignore=ignore, dirs_exist_ok=True)


def start(program, folder, **variables):
    env = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | variables
    command = [sys.executable, "-W", "error", "-c", program]
    return subprocess.Popen(command, cwd=folder, env=env, stdout=subprocess.PIPE, text=True)


def result(process, folder):
    path, value = process.communicate()[0].rsplit(maxsplit=1)
    assert process.returncode == 0
    assert Path(path).is_relative_to(folder)
    return float(value)


def run(program, folder, **variables):
    return result(start(program, folder, **variables), folder)


def test_upgrades_from_0_1_and_of_an_inlined_file_with_a_warm_cache(tmp_path):
    command = ["git", "-C", Path(__file__).parents[1], "archive", RELEASE_0_1, SOURCE.name]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("needs git, and release 0.1 in the history")
    with tarfile.open(fileobj=io.BytesIO(archive)) as release:
        release.extractall(tmp_path, filter="data")
    expected = run(FIT, tmp_path)
    stale = set(tmp_path.rglob("*.nbc"))
    assert stale

    install(tmp_path)
    assert run(FIT, tmp_path) == expected
    warm = set(tmp_path.rglob("*.nbc"))
    assert warm > stale

    simd = tmp_path / "sklearn_wlra" / "_kernels" / "simd.py"
    narrower = simd.read_text().replace("= _register_bytes()", "= _register_bytes() // 2")
    assert narrower != simd.read_text()
    simd.write_text(narrower)
    assert run(FIT, tmp_path) == expected
    assert set(tmp_path.rglob("*.nbc")) > warm


def test_processes_share_a_cache_and_survive_its_damage(tmp_path):
    install(tmp_path)
    at_once = [start(ONE_KERNEL, tmp_path) for _ in range(2)]
    assert [result(process, tmp_path) for process in at_once] == [19, 19]
    hits = "\nassert packed._second_moments.stats.cache_hits"
    assert run(ONE_KERNEL + hits, tmp_path) == 19
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(index.read_bytes()[:20])
    assert run(ONE_KERNEL, tmp_path) == 19


@pytest.mark.skipif(sys.platform == "win32", reason="needs RLIMIT_FSIZE")
def test_a_full_disk(tmp_path):
    install(tmp_path)
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (64, 64))"
    assert run(full + ONE_KERNEL, tmp_path, PYTHONDONTWRITEBYTECODE="1") == 19
    assert not list(tmp_path.rglob("*.nbi"))


def test_an_install_where_no_folder_can_be_written(tmp_path):
    # A file in the place of each folder stops even root, which permissions would not.
    install(tmp_path)
    (tmp_path / "sklearn_wlra" / "_kernels" / "__pycache__").touch()
    (tmp_path / "home").touch()
    homes = ["HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"]
    assert run(ONE_KERNEL, tmp_path, **dict.fromkeys(homes, str(tmp_path / "home"))) == 19
    assert not list(tmp_path.rglob("*.nbi"))


@pytest.mark.parametrize(
    "change",
    [
        "del caching.FunctionCache",
        "caching.FunctionCache.__init__ = lambda self: None",
        "caching.FunctionCache.load_overload = caching.FunctionCache.save_overload = None",
    ],
)
def test_a_numba_whose_private_cache_has_changed(change, tmp_path):
    install(tmp_path)
    # numba's own users of the cache are imported first, since they would change with it.
    changed = f"from numba.core import caching, ccallback; import numba.np.ufunc; {change}"
    assert run(changed + ONE_KERNEL, tmp_path) == 19
    assert not list(tmp_path.rglob("*.nbc"))


def test_a_change_to_a_method_s_own_kernels_renames_its_cache(tmp_path):
    install(tmp_path)
    program = """
from sklearn_wlra._methods.local.kernels import mixture_fit as own
print(own.__file__, int(own._split.__qualname__.rsplit("_", 1)[1], 16) % 10**9)
"""
    before = run(program, tmp_path)
    with next(tmp_path.rglob("kernels/mixture.py")).open("a") as inlined:
        inlined.write("# changed\n")
    assert run(program, tmp_path) != before


def test_a_disabled_compiler_is_named():
    env = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    failed = subprocess.run([sys.executable, "-c", FIT], env=env, capture_output=True)
    assert b"Unset NUMBA_DISABLE_JIT" in failed.stderr.splitlines()[-1]
