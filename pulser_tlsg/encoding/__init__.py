"""From an embedding to traps and detunings on a device."""

from pulser_tlsg.encoding.api import encode
from pulser_tlsg.encoding.model import Encoding

__all__ = ["Encoding", "encode"]
