"""CSV that is safe to open: no text in it is taken for a formula by a spreadsheet."""

from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

LIKE_A_FORMULA = r"^(?:[\t\r]|[\s\pZ]*(?:[=@\x{FF1D}\x{FF20}]|[+\-\x{FF0B}\x{FF0D}]))"
_HARMLESS = r"^\s*[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?%?)?$"
_LONG_TABLE = 50_000


def like_a_formula(texts: Any) -> Any:
    """Which of an Arrow array of texts a spreadsheet would run. A signed number, or a sign alone, is not run."""
    risky = pc.and_not(pc.match_substring_regex(texts, LIKE_A_FORMULA), pc.match_substring_regex(texts, _HARMLESS))
    return risky.fill_null(False)


def write_csv(table: pd.DataFrame, path: str | Path, *, copy: bool = True, **options: Any) -> bool:
    """Write `table` without its index. Text that a spreadsheet would run gets a leading apostrophe.

    Returns whether any did. In that case, with `copy`, the exact table is written beside it as Parquet. `options`
    go to `DataFrame.to_csv`.
    """
    path, table = Path(path), table.rename(columns=str)
    safe, names = table.copy(deep=False), _guarded(pd.Series(table.columns, dtype=object))
    changed = names is not None
    for place, (_, column) in enumerate(table.items()):
        if column.dtype.kind not in "iufbmM" and (guarded := _guarded(column)) is not None:
            safe.isetitem(place, guarded.to_numpy(object))
            changed = True
    _write(safe if names is None else safe.set_axis(names, axis=1), path, options)
    if changed and copy:
        worded = table.columns[table.dtypes.map(pd.api.types.is_object_dtype)]
        table.astype(dict.fromkeys(worded, "string")).to_parquet(path.with_suffix(".parquet"), index=False)
    return changed


def _guarded(column: pd.Series) -> pd.Series | None:
    """The column with its apostrophes, or None if it needs none."""
    texts = column.astype("string[pyarrow]")
    if not (risky := like_a_formula(pa.array(texts)).to_numpy(zero_copy_only=False)).any():
        return None
    return column.astype(object).mask(risky, ("'" + texts).to_numpy(object))


def _write(table: pd.DataFrame, path: Path, options: dict[str, Any]) -> None:
    """Arrow is far faster, but puts all text in quotes, so it takes only long tables of numbers and text."""
    from pyarrow import csv

    if len(table) > _LONG_TABLE and not options:
        try:
            columns = pa.Table.from_pandas(table, preserve_index=False)
        except (pa.ArrowException, ValueError):
            columns = None  # a column of several types, or two of one name
        plain = (pa.types.is_integer, pa.types.is_float64, pa.types.is_string, pa.types.is_large_string)
        if columns is not None and all(
            any(test(getattr(kind, "value_type", kind)) for test in plain) and not pa.types.is_nested(kind)
            for kind in columns.schema.types
        ):
            with path.open("wb") as file:
                csv.write_csv(columns, file, csv.WriteOptions(batch_size=_LONG_TABLE))
            return
    table.to_csv(path, **{"index": False, "lineterminator": "\n"} | options)
