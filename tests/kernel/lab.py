"""Boots Linux 6.12 in QEMU, and runs this folder's check_*.py in it: `make kernel-test`.

The guest has one emulated CPU and no network device. It sees /usr, the checkout and Python
read-only, and writes to .kernel-lab/out alone. Other arguments go to pytest.
"""

import argparse
import compileall
import os
import platform
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

from ftm_capture._child import die_with, find_program
from tests.kernel.image import LabError, initramfs, run, unpacked_kernel

CHECKOUT = Path(__file__).resolve().parents[2]
CACHE = CHECKOUT / ".kernel-lab"
MEMORY_MB = 1024
SHELL = "/lab/bin/setsid cttyhack sh"
PACKAGES = {
    "qemu-system-x86_64": "qemu-system-x86",
    "busybox": "busybox-static",
    "cpio": "cpio",
    "depmod": "kmod",
    "dpkg-deb": "dpkg",
    "hostapd": "hostapd",
    "ip": "iproute2",
    "iw": "iw",
}
SOURCES = [CHECKOUT / folder for folder in ("engine", "capture", "ftmd", "tools")]
ENVIRONMENT = {
    "NUMBA_CPU_NAME": "nehalem",
    "NUMBA_CPU_FEATURES": "",
    "PYTHONPATH": os.pathsep.join(map(str, SOURCES)),
}
WARM_UP = """
from ftm_engine.trackers.interface import Options
from ftm_engine.trackers.registry import DEFAULT_METHOD
from ftmd.node.live import warm_up
warm_up("two-way", DEFAULT_METHOD, Options())
"""
PYTEST = [
    *("-m", "pytest", "-v", "--color=no", "--tb=short", "-p", "no:cacheprovider"),
    *("--confcutdir=tests/kernel", "--timeout=1500", "--durations=5"),
    *("-o", "python_files=check_*.py", "-o", "testpaths=tests/kernel"),
]


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.kernel.lab", description=__doc__)
    parser.add_argument("--minutes", type=float, default=30, help="the time limit (30)")
    parser.add_argument("--shell", action="store_true", help="a shell, in which `check` is pytest")
    options, for_pytest = parser.parse_known_args()
    try:
        check_host()
        return boot(SHELL if options.shell else shlex.join(["check", *for_pytest]), options.minutes)
    except LabError as error:
        return f"The kernel lab stopped: {error}"


def check_host():
    if (platform.system(), platform.machine()) != ("Linux", "x86_64"):
        raise LabError("the guest runs this host's programs, so it needs Linux on x86-64.")
    missing = [package for program, package in PACKAGES.items() if not find_program(program)]
    if (busybox := find_program("busybox")) and b"ld-linux" in busybox.read_bytes()[:4096]:
        missing.append("busybox-static")
    if not Path("/usr/include/linux/nl80211.h").is_file():
        missing.append("linux-libc-dev")
    if missing:
        raise LabError(f"packages are missing. Run: apt-get install {' '.join(missing)}")


def boot(job, minutes):
    """The job's exit status."""
    out = CACHE / "out"
    shutil.rmtree(out, ignore_errors=True)
    out.mkdir(parents=True)
    (CACHE / ".gitignore").write_text("*\n")
    kernel = unpacked_kernel(CACHE)
    seen = {Path(folder) for folder in ("/usr", sys.base_prefix, sys.prefix, CHECKOUT)}
    shares = [(out, "/out", "rw")]
    shares += [(f, f, "ro,cache=loose") for f in sorted(seen) if seen.isdisjoint(f.parents)]
    initramfs(kernel, settings(shares, job), CACHE / "initramfs")
    compile_for_guest()
    parent = os.getpid()
    try:
        subprocess.run(
            qemu_command(kernel, shares),
            stdin=None if job == SHELL else subprocess.DEVNULL,
            timeout=minutes * 60,
            preexec_fn=lambda: die_with(parent, signal.SIGKILL),
        )
    except subprocess.TimeoutExpired:
        raise LabError(f"it ran for {minutes:g} minutes. Allow more with --minutes.") from None
    if not (out / "status").is_file():
        raise LabError("the guest ended before its job did. Its last words are above.")
    print(f"The guest's files are in {out}.")
    return int((out / "status").read_text())


def compile_for_guest():
    """Bytecode, and the tracker's kernels for the guest's CPU, which is far too slow to do it."""
    print("Compiling for the guest.", flush=True)
    for folder in (*SOURCES, CHECKOUT / "tests"):
        compileall.compile_dir(folder, quiet=2)
    environment = os.environ | ENVIRONMENT | {"NUMBA_CACHE_DIR": str(CACHE / "numba")}
    run(sys.executable, "-c", WARM_UP, env=environment)


def settings(shares, job):
    mounts = (shlex.join(["share", f"s{i}", str(at), how]) for i, (_, at, how) in enumerate(shares))
    check = shlex.join([sys.executable, *PYTEST])
    script = shlex.quote(f'#!/bin/sh\nexec {check} "$@"')
    return (
        f"mount_shares() {{ {'; '.join(mounts)}; }}\n"
        f"echo {script} >/lab/bin/check; chmod +x /lab/bin/check\n"
        f"export {shlex.join(f'{name}={value}' for name, value in ENVIRONMENT.items())}\n"
        f"job() {{ cd {shlex.quote(str(CHECKOUT))}; cp -r {CACHE.name}/numba /tmp; {job}; }}\n"
    )


def qemu_command(kernel, shares):
    command = [
        find_program("qemu-system-x86_64"),
        *("-accel", "tcg,tb-size=256", "-cpu", "Nehalem", "-smp", "1", "-m", str(MEMORY_MB)),
        *("-nodefaults", "-nic", "none", "-display", "none", "-serial", "stdio", "-no-reboot"),
        *("-kernel", kernel / "vmlinuz", "-initrd", CACHE / "initramfs", "-append"),
        "console=ttyS0 loglevel=3 panic=-1 mitigations=off no_timer_check cryptomgr.notests "
        "firmware_class.path=/lab/firmware",
    ]
    for i, (folder, _, how) in enumerate(shares):
        share = f"local,path={str(folder).replace(',', ',,')},mount_tag=s{i},security_model=none"
        command += ["-virtfs", f"{share},multidevs=remap" + ("" if how == "rw" else ",readonly=on")]
    return command


if __name__ == "__main__":
    sys.exit(main())
