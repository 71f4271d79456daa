"""One folder a host: its configuration, secrets, systemd unit and install script."""

import re
from pathlib import Path

import tomlkit

import ftmd
from ftm_capture.frames.keys import create_key
from ftm_engine.atomic import atomic_output
from ftm_engine.formats.toml_file import toml_text
from ftm_engine.venue import Venue
from ftmd.deploy.fleet import Fleet, Member, host_name
from ftmd.tokens import ROLES, create_tokens

_DESCRIPTIONS = {"bsta": "station", "csta": "client", "tag": "tag", "hub": "hub"}
_SECRET = 0o600


def write_host_files(folder: Path, fleet: Fleet, venue: Venue, member: Member) -> None:
    """Write folder/hosts/NAME. Secrets are made once, and kept in folder/secrets."""
    home = folder / "hosts" / member.name
    (home / "etc").mkdir(parents=True, exist_ok=True)
    for name, source in _secrets(folder, fleet, member).items():
        _write(home / "etc" / name, source.read_bytes(), _SECRET)
    if venue.map:
        image = Path("floor" + re.sub(r"[^.\w]", "", venue.map.image.suffix))
        _write(home / "etc" / image, venue.map.image.read_bytes())
        venue = venue.model_copy(update={"map": venue.map.model_copy(update={"image": image})})
    _write(home / "etc/venue.toml", toml_text(venue).encode())
    _write(home / "etc/config.toml", tomlkit.dumps(_config(fleet, member)).encode())
    _write(home / f"ftmd-{member.role}.service", _unit(fleet, member))
    script = _filled("install.sh.in", ROLE=member.role, PYTHON=fleet.python_version)
    _write(home / "install.sh", script, 0o777)


def viewer_token_file(folder: Path) -> Path:
    return folder / "secrets/viewer.token"


def _secrets(folder: Path, fleet: Fleet, member: Member) -> dict[str, Path]:
    """The files that this member needs and no others, by their names on its host."""
    store = folder / "secrets"
    create_tokens(store, [role for role in ROLES if not (store / f"{role}.token").exists()])
    if not (store / "venue.key").exists():
        create_key(store / "venue.key")
    is_hub = member.role == "hub"
    names = [f"{role}.token" for role in ROLES] if is_hub else ["venue.key"]
    if _reports_to_hub(fleet, member):
        names.append("node.token")
    files = {name: store / name for name in names}
    if fleet.tls_cert and (is_hub or _reports_to_hub(fleet, member)):
        files["hub.crt"] = folder / fleet.tls_cert
    if is_hub and fleet.tls_key:
        files["hub.key"] = folder / fleet.tls_key
    return files


def _reports_to_hub(fleet: Fleet, member: Member) -> bool:
    """A tag does not: it roams and may be taken, so it gets no token."""
    return bool(fleet.hub) and member.role in ("bsta", "csta")


def _config(fleet: Fleet, member: Member) -> dict[str, object]:
    state = f"/var/lib/ftmd-{member.role}"
    if member.role == "hub":
        return {
            "venue": "venue.toml",
            "host": "::" if ":" in str(fleet.hub) else "0.0.0.0",
            "port": fleet.port,
            "allowed_hosts": [host_name(str(fleet.hub))],
            "store": f"{state}/hub.sqlite",
            **{f"{role}_token_file": f"{role}.token" for role in ROLES},
            **({"tls_cert": "hub.crt", "tls_key": "hub.key"} if fleet.tls_cert else {}),
        }
    hub = {"url": fleet.hub_url, "token_file": "node.token"}
    hub |= {"ca_file": "hub.crt"} if fleet.tls_cert else {}
    return {
        "name": member.name,
        "venue": "venue.toml",
        **({} if member.station is None else {"station": member.station}),
        **({} if member.tag is None else {"tag": member.tag}),
        "mode": fleet.mode,
        "key_file": "venue.key",
        "log": {"folder": state},
        **({"hub": hub} if _reports_to_hub(fleet, member) else {}),
    }


def _unit(fleet: Fleet, member: Member) -> bytes:
    capabilities, families = [], ["AF_UNIX", "AF_INET", "AF_INET6"]
    if member.role != "hub":
        capabilities.append("CAP_NET_ADMIN")
        families.append("AF_NETLINK")
        if member.role != "csta" or fleet.mode != "two-way":  # Ranging alone needs no raw frames.
            capabilities.append("CAP_NET_RAW")
            families.append("AF_PACKET")
    return _filled(
        "ftmd.service.in",
        ROLE=member.role,
        DESCRIPTION=_DESCRIPTIONS[member.role],
        CAPABILITIES=" ".join(capabilities),
        FAMILIES=" ".join(families),
    )


def templates() -> Path:
    """They are inside the installed package, and beside it in a checkout."""
    package = Path(ftmd.__file__).parent
    return package / "systemd" if (package / "systemd").is_dir() else package.parent / "systemd"


def _filled(template: str, **values: str) -> bytes:
    text = (templates() / template).read_text()
    return re.sub(r"@([A-Z]+)@", lambda name: values[name[1]], text).encode()


def _write(path: Path, data: bytes, mode: int = 0o666) -> None:
    with atomic_output(path, mode) as output:
        output.write(data)
