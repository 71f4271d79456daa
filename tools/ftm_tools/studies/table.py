"""Running studies in a folder of scenario files, and the table of what they find."""

import importlib
import logging
from collections.abc import Iterator
from pathlib import Path

from ftm_engine.atomic import atomic_output
from ftm_engine.errors import FtmError, UnsuitableError
from ftm_tools.studies.study import Finding, Materials

_log = logging.getLogger(__name__)

SHIPPED = Path(__file__).with_name("scenarios")
PUBLIC_FILES = {"RD.csv", "SD.csv", "SDMU.csv", "SDSMU.csv", "Office1_80MHz.csv"}
HEADER = ("study", "case", "the paper", "ours", "our data", "the gap")


def lay_out(folder: Path) -> None:
    """Copy in the scenario files that the folder lacks. The others are the user's."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FtmError(
            f"cannot write in {folder}: {error.strerror}. Choose another --out."
        ) from None
    for shipped in sorted(SHIPPED.glob("*.toml")):
        if not (copy := folder / shipped.name).is_file():
            with atomic_output(copy) as output:
                output.write(shipped.read_bytes())
        elif (
            copy.stat().st_size != shipped.stat().st_size
            or copy.read_bytes() != shipped.read_bytes()
        ):
            _log.warning("%s has been changed, and is used as it stands.", copy)


def run(study: str, materials: Materials) -> Iterator[Finding]:
    try:
        yield from importlib.import_module(f"ftm_tools.studies.{study}").findings(materials)
    except UnsuitableError as error:
        raise FtmError(
            f"the study {study} cannot run on the files in {materials.folder}: {error}"
        ) from None


def cells(study: str, finding: Finding) -> list[str]:
    ours = (
        f"{name} {' / '.join(f'{value:.2f}' for value in figures.values())}"
        for name, figures in finding.ours.items()
    )
    return [study, finding.case, finding.paper, "; ".join(ours), finding.data, finding.gap]
