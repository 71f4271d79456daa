"""`ftm bench decode`."""

from ftm_tools.commands.bench import Benchmark

command = Benchmark("decode", "Time the decoding of beacons, beside scapy.")
