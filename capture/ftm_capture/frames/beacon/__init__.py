"""The CToA beacon as the body of an 802.11 FTM frame.

Every back end shares this codec, so it imports neither scapy nor numpy.
"""

from ftm_capture.frames.beacon.decoder import BeaconDecoder, Drop
from ftm_capture.frames.beacon.encoder import encode_beacon
from ftm_capture.frames.ftm import PREFIX

__all__ = ["PREFIX", "BeaconDecoder", "Drop", "encode_beacon"]
