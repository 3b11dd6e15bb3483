"""Reading condition, time and replicate off sample names such as wt_15min_r2."""

import re
from collections.abc import Sequence
from pathlib import PureWindowsPath

import pandas as pd

from vmlmm._study.times import PREFIXES, UNITS

_FILE_ENDING = re.compile(
    r"([._]?(aligned|sorted|sortedbycoord|out|dedup|counts))*\.(bam|sam|cram|cel|txt)$", re.I
)
# From the most explicit way of marking a replicate to the least.
_REPLICATES = [
    re.compile(r"(.+?)(?:[-_. ]|(?<=[0-9]))((?:biorep|replicate|rep|r)[-_. ]?[0-9]+)", re.I),
    re.compile(r"(.+)()"),
    re.compile(r"(.+)[-_. ]([0-9]{1,2}|[A-Za-z])"),
    re.compile(r"(.*[0-9])([A-Ca-c])"),
]
_NUMBER = r"(?P<number>[0-9]+(?:\.[0-9]+)?)"
_UNIT = "|".join(sorted(UNITS, key=len, reverse=True))
_PREFIX = "|".join(sorted(PREFIXES, key=len, reverse=True))
_STEMS = [
    re.compile(
        rf"(?P<before>|.*[-_. ])(?P<time>(?:{_PREFIX})[_ ]?{_NUMBER}(?:{_UNIT})?)(?P<after>[-_. ].+)?", re.I
    ),
    re.compile(rf"(?P<before>.*?)(?P<time>{_NUMBER}[_ ]?(?:{_UNIT}))(?P<after>[-_. ].+)?", re.I),
    re.compile(rf"(?P<before>|.*?[^0-9])(?P<time>(?:^-)?{_NUMBER})(?P<after>)"),
]


def sheet_from_names(names: Sequence[str], *, min_times: int = 2) -> pd.DataFrame | None:
    """A sheet of condition, time and replicate, or None unless every name clearly holds a time."""
    stems = [
        _FILE_ENDING.sub("", PureWindowsPath(name).name) if _FILE_ENDING.search(name) else name
        for name in names
    ]
    if any(len(stem) > 200 for stem in stems):
        return None
    for replicate in _REPLICATES:
        parts = [match for stem in stems if (match := replicate.fullmatch(stem.strip()))]
        if len(parts) < len(stems):
            continue
        for stem in _STEMS:
            found = [match for part in parts if (match := stem.fullmatch(part[1]))]
            if len(found) < len(parts):
                continue
            sheet = pd.DataFrame(
                {
                    "condition": [
                        (m["before"].strip("-_. ") + (m["after"] or "")).strip("-_. ") for m in found
                    ],
                    "time": [m["time"] for m in found],
                    "replicate": [part[2] for part in parts],
                },
                index=pd.Index(list(names), dtype=object),
            )
            marked = stem is not _STEMS[-1] or not any(sheet["condition"])
            if _is_plausible(sheet, {float(m["number"]) for m in found}, marked, min_times):
                return sheet
    return None


def _is_plausible(sheet: pd.DataFrame, numbers: set[float], marked: bool, min_times: int) -> bool:
    if sheet.groupby("condition")["time"].nunique().min() < min_times:
        return False
    # Conditions such as "a_1" and "a_2" are replicates that this reading failed to split off.
    endings = sheet["condition"].str.contains(r"(?:^|[-_. ])[0-9A-Ca-c]$")
    if marked and not any(sheet["replicate"]) and sheet["condition"].nunique() > 1 and endings.all():
        return False
    # S1, S2, S4 and GSM1241791 count samples; they are not times.
    low, high = min(numbers), max(numbers)
    serial = low >= 0 and all(n.is_integer() for n in numbers) and len(numbers) >= 0.7 * (high - low + 1)
    replicated = sheet["replicate"].str.match("(?i)(bio)?r.").all()
    return marked or bool(replicated) or not (serial or high >= 1e5)
