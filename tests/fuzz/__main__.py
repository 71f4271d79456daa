"""python -m tests.fuzz [TARGET…] [--seconds S]: fuzz the parsers with atheris, one at a time."""

import argparse
import contextlib
import importlib
import io
import itertools
import logging
import multiprocessing
import os
import random
import re
import sys
import tempfile
import time
import traceback
from pathlib import Path

import atheris

ROOT = Path(__file__).resolve().parents[2]
OUT = ROOT / ".fuzz"
PACKAGES = ["ftm_engine", "ftm_capture", "ftmd", "ftm_tools"]

_VALUE = re.compile(rb'-?\d+(\.\d+)?|"[^"\n]*"(?!:)')
_NUMBERS = [0, -1, 1e-300, 1e-9, 99999999, 1e12, 1e308, -1e308, 2**31, 2**32, 2**48, 10**400]
_NUMBERS += [2**62, 2**63 - 1, 2**63, -(2**63), 2**64, 2**95, 3999999, -3999999, "nan", "inf"]
_OTHERS = [
    "",
    "null",
    "true",
    "[]",
    "{}",
    "[[1]]",
    '""',
    '"\\u0000"',
    '"\\ud800"',
    f'"{"é" * 300}"',
]
_EXTREMES = [str(value).encode() for value in _NUMBERS + _OTHERS]


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help="all, if none is named")
    parser.add_argument("--seconds", type=float, default=25, help="of processor time a target")
    arguments = parser.parse_args()
    targets = _instrumented()
    if unknown := set(arguments.targets) - set(targets.TARGETS):
        parser.error(f"no target is called {min(unknown)}. Try {', '.join(targets.TARGETS)}.")
    logging.getLogger().addHandler(logging.NullHandler())
    clean = [_run(targets, n, arguments.seconds) for n in arguments.targets or targets.TARGETS]
    sys.exit(not all(clean))


def _instrumented():
    """numba cannot compile instrumented code. Kernels check their indices instead."""
    os.environ |= {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(OUT / "kernels")}
    compiled = [
        ".".join(path.relative_to(ROOT / "engine").with_suffix("").parts)
        for path in (ROOT / "engine").rglob("*.py")
        if re.search(r"import numba|from numba|_jit import", path.read_text())
    ]
    with (
        contextlib.redirect_stderr(io.StringIO()),
        atheris.instrument_imports(include=PACKAGES, exclude=compiled),
    ):
        for late in ("android", "esp_idf", "iw", "pcap"):
            importlib.import_module(f"ftm_capture.importers.{late}")
        for late in ("database_reader", "fingerprint_table", "phone_trace"):
            importlib.import_module(f"ftm_engine.formats.{late}")
        return importlib.import_module("tests.fuzz.targets")


def _run(targets, name, seconds):
    """Fuzz in a child, which libFuzzer ends if it hangs or grows. Whether nothing was found."""
    (OUT / name / "corpus").mkdir(parents=True, exist_ok=True)
    log = OUT / name / "log"
    with log.open("w") as output, tempfile.TemporaryDirectory() as scratch:
        arguments = targets, name, seconds, output, Path(scratch)
        child = multiprocessing.get_context("fork").Process(target=_fuzz, args=arguments)
        child.start()
        child.join()
    text = log.read_text(errors="replace")
    findings = re.findall(r"^Finding: (.*)", text, re.MULTILINE)
    findings += ["it hung, crashed or ran out of memory"] * bool(child.exitcode)
    print(name, *re.findall(r"^Done: (.*)", text, re.MULTILINE), sep=": ", flush=True)
    for finding in findings:
        print(f"  {finding}; see {log.relative_to(ROOT)}", flush=True)
    return not findings


def _fuzz(targets, name, seconds, output, scratch):
    """Goes on past a finding, and keeps one input for each line that raises."""
    os.dup2(output.fileno(), 1)
    os.dup2(output.fileno(), 2)
    folder, seen, inputs = OUT / name, set(), itertools.count()
    for number, seed in enumerate(targets.TARGETS[name].seeds()):
        (folder / "corpus" / f"seed-{number}").write_bytes(seed)
        targets.check(name, seed, scratch)  # Compiling here, it is not taken for a hang.
    end_s = time.process_time() + seconds

    def one(data):
        count = next(inputs)
        if time.process_time() > end_s:
            print(f"Done: {count:,} inputs", flush=True)
            os._exit(0)
        try:
            targets.check(name, data, scratch)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            last = [frame for frame in frames if "site-packages" not in frame.filename][-1]
            if (place := f"{Path(last.filename).stem}-{last.lineno}") not in seen:
                seen.add(place)
                (folder / f"finding-{place}").write_bytes(data)
                print(f"Finding: {place}: {error!r:.100}", traceback.format_exc(), sep="\n")
                sys.stdout.flush()

    def mutate(data, most_bytes, seed):
        """Changed bytes seldom make an extreme value, so half the changes put one in."""
        luck, values = random.Random(seed), list(_VALUE.finditer(data))
        if not values or luck.random() < 0.5:
            return atheris.Mutate(data, most_bytes)
        value, extreme = luck.choice(values), luck.choice(_EXTREMES)
        if luck.random() < 0.3:  # A station's position must change in every row at once.
            return data.replace(value[0], extreme)[:most_bytes]
        return (data[: value.start()] + extreme + data[value.end() :])[:most_bytes]

    options = ["-timeout=60", "-rss_limit_mb=2048", "-max_len=32768"]
    options += [f"-artifact_prefix={folder}/", str(folder / "corpus")]
    atheris.Setup([sys.argv[0], *options], one, custom_mutator=mutate)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
