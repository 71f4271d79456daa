from ftm_tools.commands.bench import Benchmark

command = Benchmark("decode", "Decode beacons from a monitor interface, beside scapy.")
