"""The hub that the user names on the command line."""

import shlex
from pathlib import Path

from ftmd.dataset.remote import Recorder
from ftmd.tokens import VIEWER_VARIABLE, find_token


class GivenHub(Recorder):
    """It also spells the commands with which to go on, so that they reach the same hub."""

    def __init__(self, url: str, token_file: Path | None, ca_file: Path | None) -> None:
        super().__init__(url, find_token(token_file, VIEWER_VARIABLE), ca_file)
        given = {"--hub": url, "--viewer-token-file": token_file, "--ca-file": ca_file}
        self._options = [word for pair in given.items() if pair[1] for word in pair]

    def command(self, *words: object) -> str:
        return shlex.join(map(str, ["ftm", "record", *words, *self._options]))
