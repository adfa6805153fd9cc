"""Columns of numbers and text in feather (Arrow) files."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from .errors import InputError
from .files import atomic, check_size

MAX_BYTES = 16 * 2**30


def read_table(path: Path, wanted: str = ".*") -> pa.Table:
    """The columns of a feather file whose names match `wanted`."""
    check_size(path, MAX_BYTES)
    try:
        with pa.OSFile(str(path)) as file:
            names = pa.ipc.open_file(file).schema.names
            fields = [i for i, name in enumerate(names) if re.fullmatch(wanted, name)]
            options = pa.ipc.IpcReadOptions(included_fields=fields, use_threads=False)
            table = pa.ipc.open_file(file, options=options).read_all()
        table.validate(full=True)
    except (pa.ArrowException, OSError, ValueError, MemoryError) as error:
        raise InputError(
            f"{path} is damaged or is not a feather file ({error}). Copy or write it again."
        ) from error
    return table


def write_table(path: Path, columns: dict[str, Any], metadata: dict | None = None) -> None:
    with atomic(path) as temporary:
        write_unguarded(temporary, columns, metadata)


def write_unguarded(path: Path, columns: dict[str, Any], metadata: dict | None = None) -> None:
    arrays = [_column(values) for values in columns.values()]
    table = pa.Table.from_arrays(arrays, names=list(columns), metadata=metadata)
    with open(path, "wb") as file, pa.ipc.new_file(file, table.schema) as writer:
        writer.write_table(table)


def _column(values: NDArray) -> pa.Array:
    # pa.array would do this, but it imports pandas where that is installed. That was measured at
    # 0.6 s, a quarter of a whole search of EPTA's data.
    if values.dtype == float:
        buffer = pa.py_buffer(np.ascontiguousarray(values))
        return pa.Array.from_buffers(pa.float64(), len(values), [None, buffer])
    encoded = np.char.encode(values, "utf-8")
    lengths = np.char.str_len(encoded)
    text = encoded.view("u1").reshape(len(values), -1)
    text = text[np.arange(text.shape[1]) < lengths[:, None]]
    buffers = [pa.py_buffer(x) for x in (np.append(0, np.cumsum(lengths)).astype("i4"), text)]
    return pa.Array.from_buffers(pa.string(), len(values), [None, *buffers])


def numbers(table: pa.Table, name: str) -> NDArray:
    """A column as floats, with NaN for a missing value."""
    column = table[name].cast(pa.float64()) if table[name].type != pa.float64() else table[name]
    if column.null_count:
        return np.array(column.to_pylist(), dtype=float)
    parts = [np.from_dlpack(chunk) for chunk in column.chunks if len(chunk)]  # needs no pandas
    return np.concatenate(parts) if parts else np.empty(0)


def texts(table: pa.Table, name: str) -> NDArray:
    """A column as text, with "" for a missing value."""
    coded = table[name].cast(pa.string()).combine_chunks().dictionary_encode(null_encoding="encode")
    words = np.array([word or "" for word in coded.dictionary.to_pylist()], dtype=str)
    return words[np.from_dlpack(coded.indices).astype(np.intp)] if len(coded) else words
