"""From a file's bytes to its text: compression, the size limit and the encoding."""

import codecs
import importlib
import io
import os
import stat

from jaxipm._mps.error import MPSError

# Imported on demand, because Python can be built without the last two.
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ\0": "lzma"}

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")

# Enough for the first character in any of them.
_CHARACTER_BYTES = 4

# Reading overshoots the size limit by at most this much.
_CHUNK_BYTES = 1 << 20


def unpack(path: str, max_bytes: int) -> bytearray:
    """The file's content, unpacked if its first bytes say so. It may be a pipe."""
    too_large = MPSError(
        f"the content exceeds the limit of {max_bytes:,} bytes; raise max_bytes (--max-bytes)"
    )
    data = bytearray()
    with open(path, "rb") as file:
        start, status = file.peek(), os.fstat(file.fileno())
        module = next((m for magic, m in _COMPRESSIONS.items() if start.startswith(magic)), None)
        if not module and stat.S_ISREG(status.st_mode) and status.st_size > max_bytes:
            raise too_large
        stream = importlib.import_module(module).open(file) if module else file
        with stream:
            while chunk := _next_chunk(stream, module, data):
                data += chunk
                if len(data) > max_bytes:
                    raise too_large
    return data


def _next_chunk(stream: io.BufferedIOBase, module: str | None, so_far: bytearray) -> bytes:
    try:
        return stream.read1(_CHUNK_BYTES)
    except Exception as error:  # Each decompressor has exceptions of its own.
        if module is None or isinstance(error, MemoryError):
            raise
        fault = "truncated" if isinstance(error, EOFError) else f"damaged ({error})"
        raise MPSError(f"the {module} data is {fault}", so_far.count(b"\n") + 1) from None


def decode(data: bytearray, encoding: str | None) -> tuple[str, bool]:
    """The text with `\\n` ending its lines, and whether its code page had to be guessed."""
    if data.startswith(b"PK\x03\x04"):
        raise MPSError("this is a zip archive; extract the MPS file from it")
    encoding, guessed = encoding or _wide_encoding(data), False
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise MPSError(f"the text is not valid {encoding}: {error.reason}", line) from None
        text, guessed = _western(data.removeprefix(codecs.BOM_UTF8)), True
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = text.lstrip("\ufeff").rstrip("\x1a\0")  # DOS ends a file with Ctrl-Z.
    if "\0" in text:
        raise MPSError("this is binary data, not text", text.count("\n", 0, text.index("\0")) + 1)
    return text, guessed


def _wide_encoding(data: bytearray) -> str | None:
    """UTF-16 or UTF-32, if in one of them the file starts with a byte-order mark or in ASCII."""
    for encoding in _WIDE_ENCODINGS:
        first = data[:_CHARACTER_BYTES].decode(encoding, "replace")[:1]
        if first == "\ufeff" or "\0" < first < "\x80":
            return encoding
    return None


def _western(data: bytearray) -> str:
    """Windows-1252, except that a name in any code page stays whole and distinct from others.

    So its five gaps are filled from Latin-1, and its no-break space, which is a letter under DOS,
    separates nothing.
    """
    table = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
    return codecs.charmap_decode(data, "strict", table.replace("\xa0", "\ufffd"))[0]
