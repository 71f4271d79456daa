import time


def until(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def poll_until(radio, is_enough):
    events = []
    until(lambda: events.extend(radio.poll(0.05)) or is_enough(events))
    return events


def measure(radio, *targets):
    """Every result, up to the last target's final one."""
    radio.measure(targets)
    return poll_until(radio, lambda results: sum(r.final for r in results) >= len(targets))
