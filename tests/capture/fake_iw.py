"""A stand-in for `iw`, run as a real child process. It takes and prints what iw's source does.

`install` writes the program. Its behaviour is read from `iw.json` beside it at every run, and each
request is appended to `requests.jsonl`.
"""

import json
import os
import re
import sys
import time
from pathlib import Path

SHARED = r"cf[12]=\d+|(bursts_exp|burst_period|retries|burst_duration)=\d+|asap|lci|civic"
MAINLINE = (
    r"bw=\d+|cf=\d+|ftms_per_burst=\d+|preamble=(legacy|ht|vht|dmg)|tb|non_tb|lmr_feedback"
    r"|bss_color=\d+"
)
LCI = bytes(range(1, 22))


def install(folder, dialect="mainline", peers=None, **faults):
    """Peers map a MAC address to its range in metres; any other fails.

    Faults: `most_peers`; `instead`, a text to print in place of ranging; `then`, one of "hang",
    "die" and "flood", or an exit status.
    """
    folder = Path(folder)
    (folder / "iw.json").write_text(
        json.dumps({"dialect": dialect, "peers": peers or {}, **faults})
    )
    program = folder / "iw"
    if not program.exists():
        program.write_text(f"#!{sys.executable} -IS\n{Path(__file__).read_text()}")
        program.chmod(0o755)
    return program


def requests(folder):
    """Each request so far, with the pid, arguments and lines of the iw that took it."""
    path = Path(folder) / "requests.jsonl"
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    return [json.loads(line) for line in lines]


def printed(dialect, mac, range_m, boot_ns=0, final=True, lci=b""):
    """What iw prints for one burst. A range of None is a peer that does not answer."""
    rtt_ps = round((range_m or 0) * 2e12 / 299_792_458)
    dump = "".join(f"LCI: {lci[i : i + 16].hex(' ')} \n" for i in range(0, len(lci), 16))
    if dialect != "mainline":
        start = f"FTM result! Status: 0\nTarget: {mac}, status: {4 if range_m is None else 0}"
        cm = int((range_m or 0) * 100)
        if dialect == "intel":
            return f"{start}, rtt: {rtt_ps} psec, distance: {cm} cm{dump}\n"
        values = f"rtt: {rtt_ps} (±1440000) psec, distance: {cm} (±324) cm, rssi: -58 dBm"
        return f"{start}, {values}{dump}\n"
    status = "3 (FAILURE)" if range_m is None else "0 (SUCCESS)"
    start = (
        "wdev 0x1 (phy #0): Peer measurements (cookie 7):\n"
        f"  Peer {mac}: status={status} @{boot_ns} tsf=0{' (final)' * final}\n    FTM"
    )
    if range_m is None:
        return f"{start} failed: NO_RESPONSE (1)\n"
    return (
        f"{start}\n      BURST_INDEX: 0\n      RSSI_AVG: 4294967238\n      RTT_AVG: {rtt_ps}\n"
        f"      RTT_VARIANCE: 1440000\n      RTT_SPREAD: 3100\n{dump.replace('LCI', '      LCI')}"
    )


def fail(text, number):
    print(f"command failed: {text} (-{number})", file=sys.stderr)
    sys.exit(256 - number)


def parse(line, is_mainline):
    start = r"([0-9a-f:]{17})" if is_mainline else r"([0-9a-f:]{17}) bw=\d+ cf=\d+"
    mac, rest = re.fullmatch(f"{start}(.*)", line).groups()
    for word in rest.split():
        if not re.fullmatch(SHARED + "|" + (MAINLINE if is_mainline else r"spb=\d+"), word):
            print(f"Unknown parameter {word}\nInvalid FTM configuration at line 1!")
            sys.exit(1)
    return mac, dict(word.partition("=")[::2] for word in rest.split())


def misbehave(text, then):
    sys.stdout.buffer.write(text.encode(errors="surrogateescape"))
    sys.stdout.flush()
    if then == "hang":
        time.sleep(600)
    if then == "die":
        os.kill(os.getpid(), 9)
    while then == "flood":
        os.write(1, os.urandom(1 << 16))
    sys.exit(then)


def measure(folder, setup, arguments):
    lines, is_mainline = Path(arguments[0]).read_text().splitlines(), setup["dialect"] == "mainline"
    with (folder / "requests.jsonl").open("a") as log:
        print(json.dumps({"pid": os.getpid(), "arguments": arguments, "lines": lines}), file=log)
    if len(arguments) > 1 and not is_mainline:
        misbehave("Usage:\tiw [options] dev <devname> measurement ftm_request <config-file>\n", 1)
    if "instead" in setup or "then" in setup:
        misbehave(setup.get("instead", ""), setup.get("then", 0))
    targets = [parse(line, is_mainline) for line in lines]
    if len(targets) > setup.get("most_peers", 5):
        print("kernel reports: Too many peers used", file=sys.stderr)
        fail("Invalid argument", 22)
    if setup.get("is_narrow") and any(options["bw"] == "160" for _, options in targets):
        print("kernel reports: FTM: unsupported bandwidth", file=sys.stderr)
        fail("Invalid argument", 22)
    for mac, options in targets:
        for left in reversed(range(2 ** int(options.get("bursts_exp", 0)))):
            range_m, lci = setup["peers"].get(mac), LCI * ("lci" in options)
            now_ns, final = time.monotonic_ns(), not left or range_m is None
            print(end=printed(setup["dialect"], mac, range_m, now_ns, final, lci), flush=True)
            if final:
                break
    if is_mainline:
        print("wdev 0x1 (phy #0): peer measurement complete")


def main(folder, arguments):
    setup = json.loads((folder / "iw.json").read_text())
    sys.stdout.reconfigure(encoding="utf-8")
    match arguments:
        case ["help", *_]:
            option = {"mainline": "ftms_per_burst=", "none": "none"}.get(setup["dialect"], "spb=")
            print(f"Usage:\tiw [options] command\n\t\t<addr> [{option}<samples per burst>]")
        case ["--version"]:
            print("iw version 5.19")
        case ["dev", device, *_] if not device.startswith("wl"):
            fail("No such device", 19)
        case ["dev", device, "info"]:
            print(f"Interface {device}\n\ttype {'monitor' if 'mon' in device else 'managed'}")
        case ["dev", _, "measurement", "ftm_request", *rest]:
            measure(folder, setup, rest)
        case _:
            misbehave("Usage:\tiw [options] command\n", 1)


if __name__ == "__main__":
    main(Path(__file__).parent, sys.argv[1:])
