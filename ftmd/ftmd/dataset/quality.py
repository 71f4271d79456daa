"""The quality report: every check of a dataset, and the verdict that follows from them."""

from collections.abc import Iterator, Sequence
from typing import get_args

import numpy as np
from msgspec.structs import replace

from ftm_engine.errors import quoted
from ftm_engine.venue import Venue
from ftmd.dataset.agreement import check_truth, with_errors
from ftmd.dataset.manifest import Manifest, Node
from ftmd.dataset.messages import ClientQuality, Finding, Level, Quality, Verdict
from ftmd.dataset.reception import check_reception, station_qualities
from ftmd.dataset.walk import Walk

_SHORT_S = 10.0
_VERDICTS: dict[Level, Verdict] = {"redo": "redo", "incomplete": "incomplete", "warning": "usable"}


def judge(manifest: Manifest, venue: Venue, walks: Sequence[Walk]) -> Quality:
    findings, clients = list(_check_whole(manifest, walks)), []
    for node in manifest.nodes:
        findings += _check_node(node, manifest, has_truth=any(walk.source for walk in walks))
    for walk in walks:
        stations = with_errors(station_qualities(walk, venue), walk, venue)
        clients.append(replace(_client_quality(walk), stations=stations))
        for finding in (
            *check_reception(walk, stations, venue),
            *check_truth(walk, stations, venue),
        ):
            whose = f"client {quoted(walk.node.name)}: " if len(walks) > 1 else ""
            cause = finding.cause if whose else _of_the_client(finding.cause)
            findings.append(replace(finding, cause=whose + cause, client=walk.node.name))
    findings = [replace(f, cause=f.cause[:1].upper() + f.cause[1:]) for f in findings]
    findings.sort(key=lambda finding: get_args(Level).index(finding.level))
    verdict = _VERDICTS.get(findings[0].level, "good") if findings else "good"
    return Quality(
        verdict=verdict,
        summary=_summary(verdict, findings),
        name=manifest.name,
        duration_s=round(manifest.stop - manifest.start, 3),
        findings=findings,
        missing_nodes=[node.name for node in manifest.nodes if node.missing_from is not None],
        clients=clients,
    )


def _of_the_client(cause: str) -> str:
    return "the client " + cause[3:] if cause.startswith("it ") else cause


def _summary(verdict: Verdict, findings: Sequence[Finding]) -> str:
    if verdict == "good":
        return "Good: keep this walk."
    count = sum(finding.level == findings[0].level for finding in findings)
    cause = findings[0].cause + (f" (and {count - 1} more)" if count > 1 else "")
    lead = {"redo": "Redo or mend this walk", "incomplete": "Incomplete"}.get(verdict, "Usable")
    return f"{lead}: {cause[:1].lower()}{cause[1:]}."


def _client_quality(walk: Walk) -> ClientQuality:
    errors_m = walk.live_errors_m[np.isfinite(walk.live_errors_m)]
    p67_m, p95_m = (
        np.percentile(errors_m, [67, 95]).round(2).tolist() if len(errors_m) else (None, None)
    )
    return ClientQuality(
        name=walk.node.name,
        kind=walk.node.mode if walk.rows is None else walk.rows.kind,
        database=None if walk.rows is None else walk.node.database,
        rows=len(walk.own),
        fixes=len(walk.live),
        truth=walk.source.kind if walk.source else None,
        truth_share=round(walk.truth_share, 3),
        offset=walk.timing.offset if walk.timing else None,
        live_p67_m=p67_m,
        live_p95_m=p95_m,
        stations=[],
    )


def _check_whole(manifest: Manifest, walks: Sequence[Walk]) -> Iterator[Finding]:
    if not walks:
        cure = "Start `ftmd csta` with a [hub] table, and wait for its dot before you record."
        yield Finding("redo", "no-client", "no client reported to the hub", cure)
        return
    if (length_s := manifest.stop - manifest.start) < _SHORT_S:
        cause = f"the recording lasts only {length_s:.1f} s"
        yield Finding("warning", "short", cause, "A tracker needs some seconds to settle.")
    used = {walk.node.name for walk in walks}
    for source in manifest.truth:
        if source.client not in used and not all(walk.source for walk in walks):
            whose = f"names {quoted(source.client)}" if source.client else "names no client"
            cause = f"{source.file} is not used, since it {whose}"
            cure = "Attach it with `ftm record truth DIR` and --client."
            yield Finding("warning", "unused-truth", cause, cure)
    if any(node.backend == "mock" for node in manifest.nodes):
        yield Finding("note", "simulated", "the radios are mocks, so all of this is simulated")


def _check_node(node: Node, manifest: Manifest, has_truth: bool) -> Iterator[Finding]:
    who = f"node {quoted(node.name)}"
    where = node.name if node.station is None else None, node.station
    if node.missing_from is not None:
        cause = f"{who} has not uploaded the last {manifest.stop - node.missing_from:.0f} s"
        cure = "Start or reconnect it, then fetch the dataset again: its log is on its own disk."
        yield Finding("incomplete", "missing-node", cause, cure, *where)
    if node.clock_step_s:
        level: Level = "redo" if node.station is None and has_truth else "warning"
        cause = f"the host clock of {who} moved by {node.clock_step_s:+.1f} s against the hub's"
        cure = "Times before that are off by as much. Let NTP settle before you record."
        yield Finding(level, "host-clock-step", cause, cure, *where)
    if node.lost_records:
        cause = f"{who} could not log all that it measured"
        yield Finding("warning", "lost-records", cause, "Make room on its disk.", *where)
    elif node.had_errors:
        cause = f"{who} was reporting an error at the start or the stop"
        yield Finding("warning", "node-error", cause, "Read it on the live map.", *where)
