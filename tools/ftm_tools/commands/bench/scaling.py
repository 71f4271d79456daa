from ftm_tools.commands.bench import Benchmark

command = Benchmark("scaling", "Time `ftm locate` on a recording ten times as long.", slow=True)
