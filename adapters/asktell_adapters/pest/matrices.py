"""A covariance as PEST and pyEMU write it: a matrix in text or binary, or an uncertainty file."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from asktell_adapters.files.numbers import Numbers, read_number, read_numbers
from asktell_adapters.files.text import FileError, opened, quoted
from asktell_adapters.pest import syntax

_MOST_BYTES = 2**30
_MOST_CORRELATED = 10_000


class Covariance(NamedTuple):
    names: list[str]
    matrix: sparse.csr_matrix

    def blocks(self, kept: set[str]) -> Iterator[tuple[list[str], Numbers]]:
        """Among the names that are `kept`, each set that is correlated with no other."""
        rows = np.flatnonzero([name in kept for name in self.names])
        matrix = self.matrix[rows][:, rows]
        labels = connected_components(matrix, directed=False)[1]
        order = np.argsort(labels, kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(rows) else ():
            if len(own) > _MOST_CORRELATED:
                raise FileError(f"over {_MOST_CORRELATED:,} parameters are correlated; give places")
            yield [self.names[i] for i in rows[own]], matrix[own][:, own].toarray()


def read_covariance(path: Path) -> Covariance:
    reader = {".unc": _uncertainties, ".jcb": _binary, ".jco": _binary, ".bin": _binary}
    found = reader.get(path.suffix.lower(), _text)(path)
    if len(set(found.names)) < len(found.names):
        raise FileError(f"{path} names a parameter twice")
    return found


def _whole(path: Path) -> str:
    with opened(path) as file:
        return file.whole(_MOST_BYTES)


def _square(path: Path, rows: list[str], columns: list[str], matrix: sparse.spmatrix) -> Covariance:
    rows, columns = ([name.strip().lower() for name in own] for own in (rows, columns))
    if sorted(rows) != sorted(columns) or matrix.shape != (len(rows),) * 2:
        raise FileError(f"{path} is no covariance, since its rows and columns have other names")
    places = {name: i for i, name in enumerate(columns)}
    return Covariance(rows, sparse.csr_matrix(matrix)[:, [places[name] for name in rows]])


def _text(path: Path) -> Covariance:
    head, *lists = _whole(path).split("\n*")
    words, names = head.split(), [own.partition("\n")[2].split() for own in lists]
    is_diagonal, size = words[2:3] == ["-1"], len(names[0]) if names else 0
    if not size or words[0] != str(size) or len(words) - 3 != size ** (2 - is_diagonal):
        raise FileError(f"{path} is not a square matrix in PEST's form, or is cut short")
    values = read_numbers(words[3:], ".", lambda i: f"{path}, entry {i + 1}")
    matrix = sparse.diags(values) if is_diagonal else sparse.csr_matrix(values.reshape(size, size))
    return _square(path, names[0], names[-1], matrix)


def _binary(path: Path) -> Covariance:
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise FileError(f"{path} is over {_MOST_BYTES >> 30} GiB")
        data = path.read_bytes()
        first, second, count = struct.unpack_from("<3i", data)
        return _square(
            path, *(_sparse(data, first, second, count) if first else _dense(data, -second))
        )
    except FileError:
        raise
    except OSError as error:
        raise FileError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, struct.error):
        raise FileError(f"{path} is not a binary matrix of PEST's, or is cut short") from None


def _sparse(
    data: bytes, columns: int, rows: int, count: int
) -> tuple[list[str], list[str], sparse.spmatrix]:
    """Sizes below 0 mark the old form, with one index for each entry and short names."""
    is_old, shape = columns < 0, (abs(rows), abs(columns))
    fields = [("at", "<i4", (2 - is_old,)), ("value", "<f8")]
    entries, widths = (
        np.frombuffer(data, np.dtype(fields), count, 12),
        (12, 20) if is_old else (200, 200),
    )
    at = 12 + entries.nbytes
    names = [
        np.frombuffer(data, f"S{widths[0]}", shape[1], at),
        np.frombuffer(data, f"S{widths[1]}", shape[0], at + shape[1] * widths[0]),
    ]
    places = np.divmod(entries["at"][:, 0] - 1, shape[0])[::-1] if is_old else entries["at"].T
    by_columns, by_rows = ([name.decode() for name in own] for own in names)
    # The old form cuts the names of columns shorter than those of rows.
    by_columns = (
        by_rows
        if [own[:12].strip() for own in by_rows] == [*map(str.strip, by_columns)]
        else by_columns
    )
    return by_rows, by_columns, sparse.csr_matrix((entries["value"], tuple(places)), shape)


def _dense(data: bytes, size: int) -> tuple[list[str], list[str], sparse.spmatrix]:
    at, columns, rows, values = 12 + 4 * size, [], [], []
    for length in np.frombuffer(data, "<i4", size, 12).tolist():
        columns.append(data[at : (at := at + length)].decode())
    for _ in range(size):
        at += 4 + (length := struct.unpack_from("<I", data, at)[0])
        rows.append(data[at - length : at].decode())
        values.append(np.frombuffer(data, "<f8", size, at))
        at += 8 * size
    return rows, columns, sparse.csr_matrix(np.array(values))


def _uncertainties(path: Path) -> Covariance:
    parts, kind, entries = list[Covariance](), None, dict[str, str]()
    for number, line in enumerate(_whole(path).split("\n"), 1):
        if not (words := syntax.words(syntax.without_comment(line))):
            continue
        key, where = words[0].lower(), f"{path}, line {number}"
        if len(words) != 2 or (kind is None) != (key == "start") or key in entries:
            raise FileError(f"{where}: {quoted(line.strip())} is out of place")
        if key == "start":
            kind = words[1].lower()
        elif key == "end":
            parts.append(_block(path, where, kind or "", entries))
            kind, entries = None, {}
        else:
            entries[key] = words[1]
    if kind or not parts:
        raise FileError(f"{path} has no whole block, or is cut short")
    names = [name for part in parts for name in part.names]
    return Covariance(names, sparse.block_diag([part.matrix for part in parts], "csr"))


def _block(path: Path, where: str, kind: str, entries: dict[str, str]) -> Covariance:
    if kind == "standard_deviation":
        factor = read_number(entries.pop("std_multiplier", "1"))
        deviations = read_numbers([*entries.values()], ".", lambda _: where)
        return Covariance([*entries], sparse.diags((factor * deviations) ** 2, format="csr"))
    factor = read_number(entries.pop("variance_multiplier", "1"))
    if kind != "covariance_matrix" or entries.keys() != {"file"}:
        raise FileError(
            f"{where}: only blocks of STANDARD_DEVIATION, and of COVARIANCE_MATRIX with a file "
            "and a variance_multiplier, can be carried over"
        )
    file = path.parent / syntax.path(entries["file"])
    found = (_binary if file.suffix.lower() in (".jcb", ".jco", ".bin") else _text)(file)
    return found._replace(matrix=factor * found.matrix)
