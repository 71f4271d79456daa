"""The hub's helper process: derive the dataset in FOLDER, and write it out as a ZIP of NAME/."""

import shutil
import sys
import zipfile
from pathlib import Path

from ftmd.dataset.derive import derive
from ftmd.dataset.manifest import files_in, read_manifest


def _main(folder: Path, name: str) -> None:
    derive(folder, read_manifest(folder))
    with zipfile.ZipFile(sys.stdout.buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=3) as packed:
        for file in files_in(folder):
            packed.write(folder / file, f"{name}/{file}")
    shutil.rmtree(folder)  # The hub may have been killed meanwhile.


if __name__ == "__main__":
    _main(Path(sys.argv[1]), sys.argv[2])
