"""The guest's kernel and first file system, from Debian's packages. Nothing is installed."""

import lzma
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

from ftm_capture._child import find_program

KERNEL_PACKAGE = "linux-image-6.12-amd64"
# The ciphers are those that mac80211 asks for when hostapd sets its keys.
MODULES = ("9pnet_virtio", "9p", "ccm", "ctr", "gcm", "ghash_generic", "cmac", "mac80211_hwsim")
_UNPACKED = ("crypto", "lib", "fs/9p", "fs/netfs", "net", "drivers/net/wireless/virtual")


class LabError(Exception):
    """The lab cannot run; the message gives the cause and the cure."""


def run(program, *arguments, **options):
    command = [find_program(program) or program, *arguments]
    done = subprocess.run(command, capture_output=True, timeout=900, **options)
    if done.returncode:
        raise LabError(f"{program} failed: {done.stderr.decode(errors='replace').strip()}")
    return done.stdout


def unpacked_kernel(cache):
    """The folder with vmlinuz, modules/ in their order of loading, and firmware/."""
    folder = cache / "linux"
    if not folder.is_dir():
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            _unpack(_packages(cache), Path(scratch)).rename(folder)
    return folder


def initramfs(kernel, settings, path):
    """Write the archive. `settings` is shell text that `init.sh` reads."""
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        root.chmod(0o755)
        shutil.copytree(kernel, root / "lab", ignore=shutil.ignore_patterns("vmlinuz"))
        shutil.copy(find_program("busybox"), root / "lab")
        shutil.copy(Path(__file__).with_name("init.sh"), root / "init")
        (root / "init").chmod(0o755)
        (root / "lab/settings").write_text(settings)
        names = "\n".join([".", *(str(p.relative_to(root)) for p in sorted(root.rglob("*")))])
        path.write_bytes(run("cpio", "-o", "-Hnewc", "-R0:0", input=names.encode(), cwd=root))


def _packages(cache):
    if not any(cache.glob("linux-image-*.deb")) or not any(cache.glob("wireless-regdb*.deb")):
        try:
            depends = run("apt-cache", "depends", KERNEL_PACKAGE).decode()
            names = re.findall(r"Depends: (linux-image-\S+)", depends) or [KERNEL_PACKAGE]
            print(f"Downloading {names[0]} (about 110 MB) into {cache}.", flush=True)
            run("apt-get", "download", names[0], "wireless-regdb", cwd=cache)
        except (LabError, OSError) as error:
            raise LabError(
                f"cannot download {KERNEL_PACKAGE} of Debian 12: {error}\nRun `apt-get update`, or "
                f"put the .deb files of that kernel and of wireless-regdb in {cache}."
            ) from None
    return [max(cache.glob(f"{name}*.deb")) for name in ("linux-image-", "wireless-regdb")]


def _unpack(packages, scratch):
    for package in packages:
        run("dpkg-deb", "--extract", package, scratch)
    (tree,) = scratch.glob("lib/modules/*")
    wanted = [tree / "kernel" / part for part in _UNPACKED]
    for module in tree.rglob("*.ko.xz"):  # depmod would take a minute over all of them.
        if not any(module.is_relative_to(folder) for folder in wanted):
            module.unlink()
    run("depmod", "--basedir", scratch, tree.name)
    plan = run("modprobe", "-d", scratch, "-S", tree.name, "--show-depends", "--all", *MODULES)
    folder = scratch / "linux"
    (folder / "modules").mkdir(parents=True)
    (folder / "firmware").mkdir()
    for i, name in enumerate(dict.fromkeys(re.findall(r"insmod (.+\.ko\.xz)", plan.decode()))):
        module = Path(name)
        (folder / f"modules/{i:02}-{module.stem}").write_bytes(lzma.decompress(module.read_bytes()))
    for name in ("regulatory.db", "regulatory.db.p7s"):
        shutil.copy(scratch / f"lib/firmware/{name}-debian", folder / "firmware" / name)
    shutil.copy(scratch / f"boot/vmlinuz-{tree.name}", folder / "vmlinuz")
    return folder
