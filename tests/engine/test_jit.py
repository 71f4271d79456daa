import os
import subprocess
import sys

from ftm_engine import _jit

SCRIPT = """
import logging
from ftm_engine._jit import kernel
logging.basicConfig(level=logging.INFO)

@kernel
def double(x):
    return 2 * x

print(double(21))
"""


def test_only_the_first_run_compiles_and_it_says_so(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (
        subprocess.run(
            [sys.executable, tmp_path / "script.py"],
            capture_output=True,
            text=True,
            env=environment,
        )
        for _ in range(2)
    )
    assert (first.stdout, second.stdout) == ("42\n", "42\n")
    assert "Compiling" in first.stderr
    assert not second.stderr


def test_the_cache_goes_stale_with_an_indirect_import(tmp_path, monkeypatch):
    monkeypatch.setattr(_jit, "_ENGINE", tmp_path)
    (tmp_path / "a.py").write_text("from ftm_engine.b import f\n")
    (tmp_path / "b.py").write_text("from ftm_engine.c import K\n")
    digests = set()
    for value in (1, 2):
        (tmp_path / "c.py").write_text(f"K = {value}\n")
        digests.add(_jit._digest_with_imports.__wrapped__(tmp_path / "a.py"))
    assert len(digests) == 2
