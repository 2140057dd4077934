"""DataFrames. pandas is optional, and is imported only when one is asked for."""

from __future__ import annotations

from typing import Any


def data_frame(table: Any) -> Any:
    try:
        import pandas
    except ImportError:
        raise ImportError("to_frame needs pandas: pip install pandas") from None
    return pandas.DataFrame(table)
