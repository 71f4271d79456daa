"""What users have reported of Intel cards and their firmware. None of it was measured by us."""

import re

from ftm_capture.doctor.facts import Card

BACKPORT_VERSIONS = range(31, 37)
"""The firmware with which an AC8260 or AC8265 ranges under Intel's backport driver."""


def is_ac8260(card: Card) -> bool:
    """Or its sibling the AC8265, which takes the same driver and iw."""
    return card.model in ("Intel AC8260", "Intel AC8265")


def major_version(card: Card) -> int | None:
    """From iwlwifi's text, such as "79.27f1c37b.0 so-a0-gf-a0-79.u"."""
    major = re.match(r"(\d{1,4})\.", card.firmware)
    return int(major[1]) if major and card.driver == "iwlwifi" else None


def reported_fault(card: Card) -> tuple[str, str] | None:
    """The report and the cure, if this firmware has been reported not to range."""
    version = major_version(card)
    if version is None:
        return None
    if "so-a0-gf-a0" in card.firmware and version >= 81:
        return (
            f"it runs so-a0-gf-a0 firmware {version}; by one report 81 and later cannot range",
            "Move the iwlwifi-so-a0-gf-a0-N.ucode files with N above 79 out of /lib/firmware, "
            "rebuild the initramfs and reboot.",
        )
    if card.model == "Intel AX210" and version < 62:
        return (
            f"it runs firmware {version}; on the AX210, 59 is reported to fail and 62 to work",
            "Install newer iwlwifi firmware, and a kernel that loads it.",
        )
    return None
