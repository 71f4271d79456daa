"""Network mode: tags broadcast, stations stamp what they hear, and a server tracks them all.

reports → `Windows` → beacons → `ClockSolver` → a `Solution` for each window
                    → packets → `TagTracker` → fixes and zone crossings

`pipeline.Pipeline` joins the three. None of them reads a clock of its own.
"""

TAG_ID_BYTES = 32
"""The longest id of a tag, in UTF-8."""
