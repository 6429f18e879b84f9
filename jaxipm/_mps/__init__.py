"""The MPS reader: bytes to text, text to the file's tables, tables to an `LP`."""

from jaxipm._mps._error import MPSError
from jaxipm._mps._model import Model
from jaxipm._mps._read import MAX_BYTES, read_mps

__all__ = ["MAX_BYTES", "MPSError", "Model", "read_mps"]
