"""polars frames and Arrow tables, as pandas frames that Arrow backs, and back."""

from typing import TYPE_CHECKING, TypeAlias

import pandas as pd

if TYPE_CHECKING:
    import polars as pl
    import pyarrow as pa

ArrowTable: TypeAlias = "pl.DataFrame | pa.Table"


def is_arrow(table: object) -> bool:
    """Told without importing either library."""
    library = type(table).__module__.partition(".")[0]
    return (library, type(table).__name__) in (("polars", "DataFrame"), ("pyarrow", "Table"))


def to_pandas(table: ArrowTable) -> pd.DataFrame:
    import pyarrow as pa

    def backed(kind: pa.DataType) -> pd.ArrowDtype | None:
        return None if pa.types.is_dictionary(kind) else pd.ArrowDtype(kind)

    arrow = table if isinstance(table, pa.Table) else table.to_arrow()
    for place, field in enumerate(arrow.schema):
        if pa.types.is_dictionary(field.type):  # polars' indices are unsigned; older Arrow refuses.
            signed = pa.dictionary(pa.int32(), field.type.value_type, field.type.ordered)
            arrow = arrow.set_column(place, field.name, arrow[place].cast(signed))
    return arrow.to_pandas(types_mapper=backed, ignore_metadata=True)


def from_pandas(frame: pd.DataFrame, like: ArrowTable) -> ArrowTable:
    """Converts back to the kind and the types of `like`, but for columns that became floats."""
    import pyarrow as pa

    arrow = pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()
    floats = {field.name for field in arrow.schema if pa.types.is_floating(field.type)}
    if isinstance(like, pa.Table):
        types = [
            (f.name, (arrow if f.name in floats else like).field(f.name).type) for f in like.schema
        ]
        return arrow.cast(pa.schema(types))
    kept = {name: kind for name, kind in like.schema.items() if name not in floats}
    return type(like)(arrow).cast(kept)
