"""Copy a LAS or LAZ file with other classes.

All but the points is copied as bytes. laspy would write the records that it knows in its own way, and LAS 1.0 and
COPC not at all.
"""

import logging
import os
import struct
from collections.abc import Iterable, Iterator
from typing import BinaryIO, NamedTuple

import laspy
import lazrs
import numpy as np

from dsmbuild.errors import InputError, OutputError
from dsmbuild.io.clouds.read import whole_chunks
from dsmbuild.io.output import STDOUT
from dsmbuild.model import Ints

# Places in the header
ENCODING, MINOR, HEADER_SIZE, POINT_START, VLR_COUNT, POINT_FORMAT, RECORD_SIZE = (
    6,
    25,
    94,
    96,
    100,
    104,
    105,
)
WAVEFORMS, EVLR_START, EVLR_COUNT = 227, 235, 243
COMPRESSED, FORMAT_BITS, EXTERNAL_WAVEFORMS = 0x80, 0x3F, 0b100
VLR, EVLR = (
    struct.Struct("<H16sHH32s"),
    struct.Struct("<H16sHQ32s"),
)  # reserved, user, id, length, description
LASZIP, LASZIP_ID = b"laszip encoded", 22204
LAYOUT_USERS = (
    LASZIP,
    b"copc",
)  # their records say where the compressed points are, which does not stay true
FRAGILE = (
    9,
    10,
)  # point formats: lazrs can garble their wave packets where the scanner channel changes
PIECE = 2**24  # bytes that are copied at a time

log = logging.getLogger(__name__)


class _Record(NamedTuple):
    user: bytes
    start: int
    stop: int


def is_compressed(path: str, format: str | None) -> bool:
    """By the format's name, or else by the extension. Standard output gets LAZ."""
    name = (format or ("laz" if path == STDOUT else os.path.splitext(path)[1][1:])).lower()
    if name not in ("las", "laz"):
        raise OutputError(
            f"{path}: a cloud is written as LAS or LAZ; end its name in .las or .laz, or give -f"
        )
    if path.lower().endswith(".copc.laz"):
        raise OutputError(
            f"{path}: COPC cannot be written; name a plain .laz, and index that with pdal or untwine"
        )
    return name == "laz"


def write_classes(
    source: str, path: str, changes: Iterable[tuple[Ints, Ints]], *, compress: bool
) -> None:
    """`changes` has, for each of the `whole_chunks`, some places in it and their new classes."""
    with open(source, "rb") as file, open(path, "wb") as out:
        header = bytearray(file.read(HEADER_SIZE + 2))
        header += file.read(_field(header, HEADER_SIZE, 2) - len(header))
        if header[MINOR] >= 3 and header[ENCODING] & EXTERNAL_WAVEFORMS:
            log.warning(
                "the waveforms of %s are in a .wdp file; copy that to the output's name", source
            )
        vlrs, trailing = (
            _records(file, len(header), _field(header, VLR_COUNT, 4), VLR),
            _trailing(file, header),
        )
        if any(record.user == b"copc" for record in vlrs):
            log.warning(
                "%s is COPC: the output has its points and their order, but no index", source
            )
        codec = _codec(header) if compress else None
        out.write(header)
        _write_vlrs(file, out, header, vlrs, codec)
        _write_points(out, _relabelled(source, changes), codec)
        _write_trailing(file, out, header, trailing)
        out.seek(0)
        out.write(header)
    if compress and header[POINT_FORMAT] & FORMAT_BITS in FRAGILE:
        _require_alike(source, path)


def _require_alike(source: str, path: str) -> None:
    for before, after in zip(whole_chunks(source), whole_chunks(path)):
        before.classification = after.classification
        if before.array.tobytes() != after.array.tobytes():
            raise OutputError(
                f"{source}: its wave packets would not survive compression; write a .las file"
            )


def _relabelled(source: str, changes: Iterable[tuple[Ints, Ints]]) -> Iterator[np.ndarray]:
    for chunk, (places, new) in zip(whole_chunks(source), changes, strict=True):
        classes = np.array(chunk.classification)
        classes[places] = new
        chunk.classification = classes  # laspy keeps the flags that share its byte
        yield np.frombuffer(chunk.array, np.uint8)


def _codec(header: bytearray) -> lazrs.LazVlr:
    point_format = header[POINT_FORMAT] & FORMAT_BITS
    extra = _field(header, RECORD_SIZE, 2) - laspy.PointFormat(point_format).size
    return lazrs.LazVlr.new_for_compression(point_format, extra)


def _write_vlrs(
    file: BinaryIO,
    out: BinaryIO,
    header: bytearray,
    vlrs: list[_Record],
    codec: lazrs.LazVlr | None,
) -> None:
    kept = [record for record in vlrs if record.user not in LAYOUT_USERS]
    for record in kept:
        _copy(file, out, record.start, record.stop)
    if codec:
        data = bytes(codec.record_data())
        out.write(VLR.pack(0, LASZIP, LASZIP_ID, len(data), b"") + data)
    _copy(file, out, vlrs[-1].stop if vlrs else len(header), _field(header, POINT_START, 4))
    header[POINT_FORMAT] = header[POINT_FORMAT] & FORMAT_BITS | COMPRESSED * bool(codec)
    struct.pack_into("<II", header, POINT_START, out.tell(), len(kept) + bool(codec))


def _write_points(out: BinaryIO, chunks: Iterable[np.ndarray], codec: lazrs.LazVlr | None) -> None:
    if codec is None:
        out.writelines(chunk.data for chunk in chunks)
        return
    try:
        compressor = lazrs.ParLasZipCompressor(out, codec)
        for chunk in chunks:
            compressor.compress_many(chunk)
        compressor.done()
    except lazrs.LazrsError as error:  # that is how it passes on a full disk
        raise OSError(str(error)) from error
    out.seek(0, os.SEEK_END)


def _trailing(file: BinaryIO, header: bytearray) -> list[_Record]:
    """The records after the points. LAS 1.3 has one at most, with the waveforms."""
    waveforms = _field(header, WAVEFORMS, 8) if header[MINOR] >= 3 else 0
    start, count = (
        (_field(header, EVLR_START, 8), _field(header, EVLR_COUNT, 4))
        if header[MINOR] >= 4
        else (0, 0)
    )
    records = _records(file, start, count, EVLR)
    if (
        waveforms
        and not header[ENCODING] & EXTERNAL_WAVEFORMS
        and all(each.start != waveforms for each in records)
    ):
        records += _records(file, waveforms, 1, EVLR)
    return [record for record in records if record.user not in LAYOUT_USERS]


def _write_trailing(
    file: BinaryIO, out: BinaryIO, header: bytearray, records: list[_Record]
) -> None:
    if header[MINOR] >= 4:
        struct.pack_into("<QI", header, EVLR_START, out.tell() if records else 0, len(records))
    waveforms = _field(header, WAVEFORMS, 8)
    for record in records:
        if record.start == waveforms:
            struct.pack_into("<Q", header, WAVEFORMS, out.tell())
        _copy(file, out, record.start, record.stop)


def _records(file: BinaryIO, start: int, count: int, layout: struct.Struct) -> list[_Record]:
    records, size = [], os.fstat(file.fileno()).st_size
    for _ in range(count):
        file.seek(min(start, size))
        _, user, _, length, _ = layout.unpack(file.read(layout.size).ljust(layout.size, b"\0"))
        records.append(
            _Record(user.partition(b"\0")[0], start, start := start + layout.size + length)
        )
        if start > size:
            raise InputError(
                f"{file.name}: one of its variable length records is cut short; download it again"
            )
    return records


def _copy(file: BinaryIO, out: BinaryIO, start: int, stop: int) -> None:
    file.seek(start)
    out.writelines(file.read(min(PIECE, stop - place)) for place in range(start, stop, PIECE))


def _field(header: bytearray, place: int, size: int) -> int:
    return int.from_bytes(header[place : place + size], "little")
