"""A result's files."""

import json
import os
import re
import warnings
from collections.abc import Mapping
from itertools import groupby
from pathlib import Path

import pandas as pd

from vmlmm._files.report import render_report
from vmlmm._results.clustering import Clustering
from vmlmm._results.summary import summarize
from vmlmm._utils.atomic import replacing, replacing_together
from vmlmm._utils.errors import InputError
from vmlmm._utils.extras import MissingExtraError

MODEL, REPORT, SUMMARY = "model.npz", "report.html", "summary.json"
TABLES = ("clusters", "probabilities", "pattern_probabilities", "curves", "pattern_curves")
_FILES = (*(f"{name}.tsv" for name in TABLES), SUMMARY, MODEL, REPORT)

# A sign alone, or before a plain number, starts no formula.
_FORMULA = re.compile(r"[\t\r]|\s*(?:[=@]|[-+](?![-+]*$|[0-9]*\.?[0-9]+(?:[eE][-+]?[0-9]+)?$))")


def check_folder(folder: str | os.PathLike[str], *, overwrite: bool, also: tuple[str, ...] = ()) -> None:
    """Refuse a folder that cannot take results, so that a caller can find out before a long fit."""
    path = Path(folder)
    nearest = next(
        parent for parent in (path.absolute(), *path.absolute().parents) if os.path.lexists(parent)
    )
    if not nearest.is_dir():
        raise InputError(f"cannot write to {path}: {nearest} is not a folder")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"cannot write to {path}: no permission")
    for name in _FILES + also:
        if (path / name).is_dir():
            raise InputError(f"cannot write {path / name}: it is a folder")
        if (path / name).exists() and not overwrite:
            raise InputError(
                f"{path} already holds {name}: choose another folder, or add --overwrite (overwrite=True)"
            )


def write_result(
    clustering: Clustering,
    tables: Mapping[str, pd.DataFrame],
    folder: str | os.PathLike[str],
    *,
    overwrite: bool,
    report: bool,
) -> None:
    """Write a clustering, with a frame in `tables` for each name of TABLES."""
    check_folder(folder, overwrite=overwrite)
    path = Path(folder)
    path.mkdir(parents=True, exist_ok=True)
    _write_together(clustering, tables, path)
    if report:
        try:
            page = render_report(clustering)
            with replacing(path / REPORT) as file:
                file.write(page.encode(errors="backslashreplace"))
            return
        except MissingExtraError as error:
            warnings.warn(f"{REPORT} was skipped: {error}", stacklevel=3)
        except Exception as error:
            stale = f"; the {REPORT} there is from the earlier run" if (path / REPORT).exists() else ""
            error.add_note(f"(the other results were written{stale})")
            raise
    (path / REPORT).unlink(missing_ok=True)  # it would describe the results just replaced


def _write_together(clustering: Clustering, tables: Mapping[str, pd.DataFrame], path: Path) -> None:
    # Every file is whole on disk before the first takes its place, so a full disk leaves the earlier set.
    names = [*(f"{name}.tsv" for name in TABLES), SUMMARY, *[MODEL] * clustering.fitted]
    with replacing_together([path / name for name in names], name=path) as drafts:
        for name, draft in zip(names, drafts, strict=True):
            if name == MODEL:
                clustering.model.save(draft)
            else:
                text = (
                    _json(summarize(clustering)) if name == SUMMARY else tsv(_flat(tables[Path(name).stem]))
                )
                draft.write_bytes(text.encode(errors="backslashreplace"))


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    if frame.columns.name:
        frame = frame.add_prefix(f"{frame.columns.name}_")
    return frame.reset_index() if frame.index.name == "id" else frame


def _cell(value: object) -> str:
    if not isinstance(value, str):
        return "" if value is pd.NA else f"{value:.12g}"
    text = value
    if _FORMULA.match(text):
        text = f"'{text}"
    return '"{}"'.format(text.replace('"', '""')) if re.search(r'["\t\r\n]', text) else text


def tsv(frame: pd.DataFrame) -> str:
    """Tab-separated text, with an apostrophe before any text that a spreadsheet would run."""
    # DataFrame.to_csv leaves a lone carriage return unquoted, and is slower.
    parts = []
    for is_float, group in groupby((column for _, column in frame.items()), lambda c: c.dtype.kind == "f"):
        columns = list(group)
        if is_float:
            pattern = "\t".join(["%.12g"] * len(columns))
            rows = zip(*(column.tolist() for column in columns), strict=True)
            parts.append([(pattern % row).replace("nan", "") for row in rows])
        else:
            parts += [[_cell(value) for value in column.tolist()] for column in columns]
    return "\n".join(map("\t".join, [map(_cell, frame.columns), *zip(*parts, strict=True)])) + "\n"


def _json(summary: dict[str, object]) -> str:
    text = json.dumps(summary, indent=2, allow_nan=False, ensure_ascii=False)
    return text.replace("<", "\\u003c").replace(">", "\\u003e") + "\n"
