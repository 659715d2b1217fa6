"""Parquet, by pyarrow. A table that came from Parquet goes back with its schema."""

import datetime
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from gsp_jax.app.files.formats import Format, format_of
from gsp_jax.app.files.limits import check_bytes, check_cells
from gsp_jax.app.files.outline import Hints
from gsp_jax.app.files.sheet import Page, Rows, Sheet
from gsp_jax.labelled.names import key

pa.array(pd.PeriodIndex([], freq="D").array)  # This teaches Arrow the types that pandas stores.

_UNNAMED_INDEX = "__index_level_0__"


def read(path: Path, hints: Hints) -> Rows:
    try:
        _check_limits(path, hints)
        table = _loaded(path)
        fields = _headings(table.schema)
        columns = [_as_text(table[name]) for name in fields.values()]
    except (pa.ArrowException, OSError, KeyError) as error:
        raise ValueError(f"{path} is a damaged Parquet file: {error}") from None
    if not columns:
        raise ValueError(f"{path} is empty")
    return Rows([list(fields), *np.stack(columns, 1).tolist()], list(range(len(table) + 1)))


def write(path: Path, page: Page) -> None:
    stored, names = _stored(page.sheet)
    columns = {}
    for position, name in enumerate(names):
        donors, new = page.donors[:, position], page.new[:, position]
        column = stored[name].combine_chunks()
        if position in page.sheet.numbers:
            column = _for_estimates(column, bool((donors >= 0).any()))
        is_new = (donors < 0) & pd.notna(new)
        places = np.where(is_new, len(column) + is_new.cumsum() - 1, donors)
        if is_new.any():
            column = pa.concat_arrays([column, _as_type(new[is_new], column.type)])
        columns[name] = column.take(pa.array(places, mask=places < 0))
    for name in set(stored.column_names) - set(names):  # Row numbers, which go on counting.
        last, added = pc.max(stored[name]).as_py(), len(page.new) - len(stored)
        more = pa.array(range(last + 1, last + 1 + added), stored[name].type)
        columns[name] = pa.concat_arrays([stored[name].combine_chunks(), more])
    fields = [
        field.with_type(columns[field.name].type).with_nullable(
            field.nullable or columns[field.name].null_count > 0
        )
        for field in stored.schema
    ]
    schema = pa.schema(fields, _metadata(stored.schema, columns))
    pq.write_table(pa.table([columns[field.name] for field in fields], schema=schema), path)


def differences(path: Path, page: Page) -> np.ndarray:
    stored, names = _stored(page.sheet)
    found, differ = _loaded(path)[: len(stored)], []
    for position, name in enumerate(names):
        before, after = stored[name], found[name]
        if position in page.sheet.numbers and not pa.types.is_floating(before.type):
            # Whole numbers have become floats.
            pairs = zip(before.to_pylist(), after.to_pylist(), strict=True)
            differ.append(np.array([a != b for a, b in pairs], bool))
        elif before.type != after.type:
            differ.append(np.ones(len(stored), bool))
        else:
            same_nulls = before.is_null().to_numpy() == after.is_null().to_numpy()
            differ.append(~same_nulls | (_as_text(before) != _as_text(after)))
    return np.stack(differ, 1)


def _check_limits(path: Path, hints: Hints) -> None:
    with pq.ParquetFile(path) as file:
        about, schema = file.metadata, file.schema_arrow
    groups = [about.row_group(i) for i in range(about.num_row_groups)]
    chunks = [group.column(i) for group in groups for i in range(group.num_columns)]
    stations = sum(key(name) in hints.known for name in schema.names)
    check_cells(path, sum(chunk.num_values for chunk in chunks), about.num_rows * max(stations, 1))
    size = sum(chunk.total_uncompressed_size for chunk in chunks)
    size += about.num_rows * sum(
        getattr(f.type, "byte_width", 0) for f in schema if pa.types.is_fixed_size_binary(f.type)
    )
    check_bytes(path, size)
    # Text that repeats is stored once, so its full size is known only from its dictionary.
    texts = [field.name for field in schema if _is_text(field.type)]
    with pq.ParquetFile(path, read_dictionary=texts) as file:
        for column in file.read(texts).columns:
            for part in column.chunks:
                size += pc.sum(pc.binary_length(part.dictionary).take(part.indices)).as_py() or 0
    check_bytes(path, size)


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())


def _loaded(path: Path) -> pa.Table:
    with pq.ParquetFile(path) as file:
        return file.read()


def _headings(schema: pa.Schema) -> dict[str, str]:
    """Each heading's field. pandas' index comes first, unless it only numbers the rows."""
    if len(set(schema.names)) < len(schema.names):
        raise KeyError("two columns have one name")
    index = [
        name
        for name in (schema.pandas_metadata or {}).get("index_columns", [])
        if name in schema.names
    ]
    names = list(dict.fromkeys([*index, *schema.names]))
    if index == [_UNNAMED_INDEX] and pa.types.is_integer(schema.field(_UNNAMED_INDEX).type):
        names.remove(_UNNAMED_INDEX)
    return {"index" if name == _UNNAMED_INDEX else name.strip(): name for name in names}


def _as_text(column: pa.ChunkedArray) -> np.ndarray:
    series = column.to_pandas(integer_object_nulls=True)
    if pa.types.is_nested(column.type):
        series = pd.Series([None if cell is None else str(cell) for cell in column.to_pylist()])
    codes, distinct = series.factorize()
    return np.array([*pd.Series(distinct).astype(str), ""], object)[codes]


def _stored(sheet: Sheet) -> tuple[pa.Table, list[str]]:
    """The sheet's cells with their types, and each column's name there."""
    table, fields = pa.table({}), {}
    if sheet.paths and all(format_of(path) is Format.PARQUET for path in sheet.paths):
        parts = [_loaded(path) for path in sheet.paths]
        fields = _headings(parts[0].schema)
        spelling = {key(name): name for name in parts[0].column_names}
        parts[1:] = [
            p.rename_columns([spelling.get(key(n), n) for n in p.column_names]) for p in parts[1:]
        ]
        starts = np.cumsum([0, *map(len, parts)])
        try:
            table = pa.concat_tables(parts, promote_options="permissive")
        except pa.ArrowException as error:
            raise ValueError(f"the files' columns differ in their types: {error}") from None
        table = table.take(starts[sheet.origins[:, 0]] + sheet.origins[:, 1] - 1)
    columns = dict(zip(table.column_names, table.columns, strict=True))
    extra = []
    for position, heading in enumerate(sheet.header):
        if heading not in fields:
            text = [str(cell) or None for cell in sheet.originals[:, position]]
            numbers = sheet.numbers.get(position)
            columns[heading] = (
                pa.array(text, pa.string())
                if numbers is None
                else pa.array(numbers, from_pandas=True)
            )
            extra.append(pa.field(heading, columns[heading].type))
    schema = pa.schema([*table.schema, *extra], table.schema.metadata)
    return pa.table(columns, schema=schema), [fields.get(h, h) for h in sheet.header]


def _for_estimates(column: pa.Array, has_readings: bool) -> pa.Array:
    """An integer cannot hold an estimate, nor a short decimal a deviation."""
    holds_fractions = pa.types.is_decimal(column.type) or _is_text(column.type)
    if pa.types.is_floating(column.type) or (has_readings and holds_fractions):
        return column
    return (
        column.cast(pa.float64(), safe=False)
        if has_readings
        else pa.nulls(len(column), pa.float64())
    )


def _as_type(cells: np.ndarray, kind: pa.DataType) -> pa.Array:
    """Converts new cells, which are numbers or times as text, to a column's type."""
    if pa.types.is_floating(kind):
        return pa.array(cells.astype(float)).cast(kind)
    if pa.types.is_decimal(kind):
        return pa.array([f"{float(cell):.{kind.scale}f}" for cell in cells]).cast(kind)
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        zoned = getattr(kind, "tz", None) is not None
        return pa.array(pd.to_datetime(cells, format="ISO8601", utc=zoned)).cast(kind)
    if pa.types.is_time(kind):
        return pa.array(map(datetime.time.fromisoformat, cells), kind)
    if isinstance(kind, pa.ExtensionType):
        return pa.array(pd.array(cells, kind.to_pandas_dtype()))
    return pa.array(map(str, cells), pa.string()).cast(kind)


def _metadata(schema: pa.Schema, columns: dict[str, pa.Array]) -> dict[bytes, bytes] | None:
    """pandas' own account of the types, brought up to date."""
    if (about := schema.pandas_metadata) is None:
        return schema.metadata
    for entry in about["columns"]:
        name, dtype = entry["field_name"], entry["numpy_type"]
        if name in columns and columns[name].type != schema.field(name).type:
            entry.update(
                pandas_type="float64",
                numpy_type="Float64" if dtype[0] in "IU" else "float64",
                metadata=None,
            )
        elif (
            name in columns
            and columns[name].null_count
            and dtype.removeprefix("u") in ("int8", "int16", "int32", "int64")
        ):
            # A nullable type, or pandas would make floats of it.
            entry["numpy_type"] = dtype.capitalize().replace("Ui", "UI")
    return schema.metadata | {b"pandas": json.dumps(about).encode()}
