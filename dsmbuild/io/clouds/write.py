"""Copy a LAS or LAZ file with other classes.

A file is a header, variable length records (VLRs), the points, and extended variable length records
(EVLRs). All but the points is copied as bytes, and the offsets in the header are then updated.
laspy would rewrite the records that it knows in its own way, and cannot write LAS 1.0 or COPC.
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
from dsmbuild.io.clouds.read import read_las_chunks
from dsmbuild.io.output import STDOUT
from dsmbuild.model import Ints

#: The offset in bytes and the `struct` format of each field of the header that is used here.
LAS_HEADER_FIELDS = {
    "global_encoding": (6, "<B"),
    "minor_version": (25, "<B"),
    "header_size": (94, "<H"),
    "points_start": (96, "<I"),
    "vlr_count": (100, "<I"),
    "point_format": (104, "<B"),
    "record_size": (105, "<H"),
    "waveforms_start": (227, "<Q"),
    "evlrs_start": (235, "<Q"),
    "evlr_count": (243, "<I"),
}
#: This bit of the field `point_format` marks compressed points.
LAZ_COMPRESSED_BIT = 0x80
#: These bits of the field `point_format` hold the format itself.
LAS_POINT_FORMAT_BITS = 0x3F
#: This bit of the field `global_encoding` says that the waveforms are in a file of their own.
LAS_EXTERNAL_WAVEFORMS_BIT = 0b100
#: A VLR begins with a reserved field, its user, its id, its length and its description.
VLR_HEADER = struct.Struct("<H16sHH32s")
#: An EVLR begins likewise, but has a 64-bit length.
EVLR_HEADER = struct.Struct("<H16sHQ32s")
#: The user of the VLR that describes the compression.
LASZIP_VLR_USER = b"laszip encoded"
#: The id of that VLR.
LASZIP_VLR_ID = 22204
#: The user of the records that index a cloud-optimised point cloud (COPC).
COPC_VLR_USER = b"copc"
#: The records of these users say where the compressed points are, which does not stay true.
STALE_VLR_USERS = (LASZIP_VLR_USER, COPC_VLR_USER)
#: lazrs can garble the wave packets of these point formats where the scanner channel changes.
FRAGILE_POINT_FORMATS = (9, 10)
#: This many bytes of a record are copied at a time.
VLR_COPY_BYTES = 2**24

log = logging.getLogger(__name__)


class _RawLasHeader:
    """The bytes of a LAS header, whose fields are got and set by their `LAS_HEADER_FIELDS` name."""

    def __init__(self, file: BinaryIO) -> None:
        offset, layout = LAS_HEADER_FIELDS["header_size"]
        self.data = bytearray(file.read(offset + struct.calcsize(layout)))
        self.data += file.read(self["header_size"] - len(self.data))

    def __getitem__(self, name: str) -> int:
        """Return a field, or 0 if the header of an early version ends before it."""
        offset, layout = LAS_HEADER_FIELDS[name]
        return int.from_bytes(self.data[offset : offset + struct.calcsize(layout)], "little")

    def __setitem__(self, name: str, value: int) -> None:
        offset, layout = LAS_HEADER_FIELDS[name]
        struct.pack_into(layout, self.data, offset, value)

    @property
    def point_format(self) -> int:
        """The point format, without the mark of compression."""
        return self["point_format"] & LAS_POINT_FORMAT_BITS

    @property
    def has_external_waveforms(self) -> bool:
        is_marked = bool(self["global_encoding"] & LAS_EXTERNAL_WAVEFORMS_BIT)
        return self["minor_version"] >= 3 and is_marked


class _VlrSpan(NamedTuple):
    """The user of a VLR or an EVLR, and the range of its bytes in the source file."""

    user: bytes
    start: int
    stop: int


def is_compressed(path: str, format: str | None) -> bool:
    """Return whether a cloud is to be written as LAZ, and refuse any format but LAS and LAZ.

    The format is given by name, or else by the path's extension. Standard output gets LAZ.
    """
    if format:
        name = format.lower()
    elif path == STDOUT:
        name = "laz"
    else:
        _, suffix = os.path.splitext(path)
        name = suffix.removeprefix(".").lower()
    if name not in ("las", "laz"):
        raise OutputError(
            f"{path}: a cloud is written as LAS or LAZ; end its name in .las or .laz, or give -f"
        )
    if path.lower().endswith(".copc.laz"):
        raise OutputError(
            f"{path}: COPC cannot be written; "
            "name a plain .laz, and index that with pdal or untwine"
        )
    return name == "laz"


def write_classes(
    source: str, path: str, changes: Iterable[tuple[Ints, Ints]], *, compress: bool
) -> None:
    """Copy a LAS or LAZ file, and give some of its points another class.

    Parameters
    ----------
    source, path : str
        The file to copy, and the file to write.
    changes : iterable of (indices, classes)
        For each chunk of `read_las_chunks`, the indices of some points in it and their new classes.
    compress : bool
        Whether to write LAZ, and not LAS.
    """
    with open(source, "rb") as file, open(path, "wb") as out:
        header = _RawLasHeader(file)
        if header.has_external_waveforms:
            log.warning(
                "the waveforms of %s are in a .wdp file; copy that to the output's name", source
            )
        vlrs = _find_records(file, len(header.data), header["vlr_count"], VLR_HEADER)
        evlrs = _find_evlrs(file, header)
        if any(record.user == COPC_VLR_USER for record in vlrs):
            log.warning(
                "%s is COPC: the output has its points and their order, but no index", source
            )
        codec = _laz_codec(header) if compress else None

        out.write(header.data)
        _write_vlrs(file, out, header, vlrs, codec)
        _write_points(out, _relabel_chunks(source, changes), codec)
        _write_evlrs(file, out, header, evlrs)
        # The steps above have put the new offsets into the header.
        out.seek(0)
        out.write(header.data)
    if compress and header.point_format in FRAGILE_POINT_FORMATS:
        _require_same_points(source, path)


def _require_same_points(source: str, path: str) -> None:
    """Raise `OutputError` if the points of a copy differ in anything but their class."""
    for original, copy in zip(read_las_chunks(source), read_las_chunks(path)):
        original.classification = copy.classification
        if original.array.tobytes() != copy.array.tobytes():
            raise OutputError(
                f"{source}: its wave packets would not survive compression; write a .las file"
            )


def _relabel_chunks(source: str, changes: Iterable[tuple[Ints, Ints]]) -> Iterator[np.ndarray]:
    """Yield the bytes of each chunk of points, with the new classes."""
    for chunk, (indices, new_classes) in zip(read_las_chunks(source), changes, strict=True):
        classes = np.array(chunk.classification)
        classes[indices] = new_classes
        # laspy keeps the flags that share a byte with the class.
        chunk.classification = classes
        yield np.frombuffer(chunk.array, np.uint8)


def _laz_codec(header: _RawLasHeader) -> lazrs.LazVlr:
    """Return the description of how to compress the points of a file."""
    extra_bytes = header["record_size"] - laspy.PointFormat(header.point_format).size
    return lazrs.LazVlr.new_for_compression(header.point_format, extra_bytes)


def _write_vlrs(
    file: BinaryIO,
    out: BinaryIO,
    header: _RawLasHeader,
    vlrs: list[_VlrSpan],
    codec: lazrs.LazVlr | None,
) -> None:
    """Write all that lies between the header and the points, and update the header."""
    kept = [record for record in vlrs if record.user not in STALE_VLR_USERS]
    for record in kept:
        _copy_bytes(file, out, record.start, record.stop)
    header["vlr_count"] = len(kept)
    header["point_format"] = header.point_format
    if codec:
        payload = bytes(codec.record_data())
        out.write(VLR_HEADER.pack(0, LASZIP_VLR_USER, LASZIP_VLR_ID, len(payload), b""))
        out.write(payload)
        header["vlr_count"] += 1
        header["point_format"] |= LAZ_COMPRESSED_BIT

    # Other bytes may precede the points, such as the signature of LAS 1.0.
    vlrs_end = vlrs[-1].stop if vlrs else len(header.data)
    _copy_bytes(file, out, vlrs_end, header["points_start"])
    header["points_start"] = out.tell()


def _write_points(out: BinaryIO, chunks: Iterable[np.ndarray], codec: lazrs.LazVlr | None) -> None:
    """Write the bytes of the points, compressed if there is a codec."""
    if codec is None:
        out.writelines(chunk.data for chunk in chunks)
        return
    try:
        compressor = lazrs.ParLasZipCompressor(out, codec)
        for chunk in chunks:
            compressor.compress_many(chunk)
        compressor.done()
    except lazrs.LazrsError as error:
        # This is how lazrs passes on a full disk.
        raise OSError(str(error)) from error
    out.seek(0, os.SEEK_END)


def _find_evlrs(file: BinaryIO, header: _RawLasHeader) -> list[_VlrSpan]:
    """Return the records after the points that are to be copied.

    LAS 1.4 lists them in its header. LAS 1.3 has one at most, with the waveforms.
    """
    records = []
    if header["minor_version"] >= 4:
        records = _find_records(file, header["evlrs_start"], header["evlr_count"], EVLR_HEADER)
    if header["minor_version"] >= 3 and not header.has_external_waveforms:
        waveforms_start = header["waveforms_start"]
        is_listed = any(record.start == waveforms_start for record in records)
        if waveforms_start and not is_listed:
            records += _find_records(file, waveforms_start, 1, EVLR_HEADER)
    return [record for record in records if record.user not in STALE_VLR_USERS]


def _write_evlrs(
    file: BinaryIO, out: BinaryIO, header: _RawLasHeader, records: list[_VlrSpan]
) -> None:
    """Write the records after the points, and update the header."""
    if header["minor_version"] >= 4:
        header["evlrs_start"] = out.tell() if records else 0
        header["evlr_count"] = len(records)
    old_waveforms_start = header["waveforms_start"]
    for record in records:
        if record.start == old_waveforms_start:
            header["waveforms_start"] = out.tell()
        _copy_bytes(file, out, record.start, record.stop)


def _find_records(file: BinaryIO, start: int, count: int, layout: struct.Struct) -> list[_VlrSpan]:
    """Return the spans of `count` consecutive records, whose headers have a given layout."""
    file_size = os.fstat(file.fileno()).st_size
    records = []
    for _ in range(count):
        # A record beyond the end of the file reads as zeros, and is refused below.
        file.seek(min(start, file_size))
        record_header = file.read(layout.size).ljust(layout.size, b"\0")
        _, padded_user, _, length, _ = layout.unpack(record_header)
        stop = start + layout.size + length
        if stop > file_size:
            raise InputError(
                f"{file.name}: one of its variable length records is cut short; download it again"
            )
        user, _, _ = padded_user.partition(b"\0")
        records.append(_VlrSpan(user, start, stop))
        start = stop
    return records


def _copy_bytes(file: BinaryIO, out: BinaryIO, start: int, stop: int) -> None:
    file.seek(start)
    for position in range(start, stop, VLR_COPY_BYTES):
        out.write(file.read(min(VLR_COPY_BYTES, stop - position)))
