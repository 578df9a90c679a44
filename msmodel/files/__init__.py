"""Files as people really save them, read into tidy frames."""

from msmodel.files.curves import read_curve
from msmodel.files.dates import parse_dates
from msmodel.files.decoding import read_text
from msmodel.files.header import name_key
from msmodel.files.rates import read_rates, read_scale
from msmodel.files.rows import require
from msmodel.files.tables import Source, read_table

__all__ = [
    "Source",
    "name_key",
    "parse_dates",
    "read_curve",
    "read_rates",
    "read_scale",
    "read_table",
    "read_text",
    "require",
]
