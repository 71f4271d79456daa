"""The numbers of <linux/nl80211.h> that are not attributes, under the ends of their names."""

import enum


class Command(enum.IntEnum):
    GET_WIPHY = 1
    GET_INTERFACE = 5
    DEL_INTERFACE = 8
    GET_SCAN = 32
    TRIGGER_SCAN = 33
    NEW_SCAN_RESULTS = 34
    SCAN_ABORTED = 35
    REMAIN_ON_CHANNEL = 55
    CANCEL_REMAIN_ON_CHANNEL = 56
    REGISTER_FRAME = 58
    FRAME = 59
    FRAME_TX_STATUS = 60
    GET_FTM_RESPONDER_STATS = 130
    PEER_MEASUREMENT_START = 131
    PEER_MEASUREMENT_RESULT = 132
    PEER_MEASUREMENT_COMPLETE = 133
    SET_HW_TIMESTAMP = 153


class InterfaceType(enum.IntEnum):
    STATION = 2
    AP = 3
    MONITOR = 6


class Feature(enum.IntEnum):
    """A bit's index in the extended features."""

    ENABLE_FTM_RESPONDER = 32
    MULTICAST_REGISTRATIONS = 45


class Preamble(enum.IntEnum):
    LEGACY = 0
    HT = 1
    VHT = 2
    DMG = 3
    HE = 4


class Width(enum.IntEnum):
    WIDTH_20_NOHT = 0
    WIDTH_20 = 1
    WIDTH_40 = 2
    WIDTH_80 = 3
    WIDTH_160 = 5
    WIDTH_320 = 13

    @property
    def mhz(self) -> int:
        return int(self.name.split("_")[1])


class Status(enum.IntEnum):
    SUCCESS = 0
    REFUSED = 1
    TIMEOUT = 2
    FAILURE = 3


class Failure(enum.IntEnum):
    UNSPECIFIED = 0
    NO_RESPONSE = 1
    REJECTED = 2
    WRONG_CHANNEL = 3
    PEER_NOT_CAPABLE = 4
    INVALID_TIMESTAMP = 5
    PEER_BUSY = 6
    BAD_CHANGED_PARAMS = 7
