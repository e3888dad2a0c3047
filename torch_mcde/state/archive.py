"""The checksums in a file of `torch.save`, which `torch.load` does not compare."""

import struct
import zipfile
import zlib
from pathlib import Path

_BLOCK_BYTES = 2**20
_ZIP_START = b"PK"
_DAMAGE = (zipfile.BadZipFile, EOFError, OSError, RuntimeError, ValueError, struct.error, zlib.error)


def refuse_damaged(path: str | Path) -> None:
    """Raise a `ValueError` if a part of the file differs from its checksum."""
    with open(path, "rb") as file:
        if file.read(len(_ZIP_START)) != _ZIP_START:  # torch's older format has no checksums
            return
        try:
            with zipfile.ZipFile(file) as archive:
                for member in archive.infolist():
                    if member.CRC != 0:  # torch can be told to write none
                        _read_through(archive, member)
        except _DAMAGE as error:
            raise ValueError(f"{path} is damaged ({error}). Restore it from a copy, or fit again.") from error


def _read_through(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> None:
    with archive.open(member) as part:
        while part.read(_BLOCK_BYTES):
            pass
