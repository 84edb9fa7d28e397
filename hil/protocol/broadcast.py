"""What the access point tells one device over the air, and the bytes that carry it.

Big-endian: the round (32 bits); the samples from this packet to the data, and from one piece of the data to
the next (32 each); |b| and its phase (16 each); then a CRC-32. That covers the packet's time and the round's
ticket too, which both ends know, so that no other device's packet and no earlier one can pass for it.
"""

import cmath
import math
import struct
import zlib
from dataclasses import dataclass

from hil.phy.packet import packet_length

_FIELDS, _KEY, _CHECKSUM = struct.Struct(">IIIHH"), struct.Struct(">qq"), struct.Struct(">I")
PACKET_SYMBOLS = packet_length(_FIELDS.size + _CHECKSUM.size)
_LEVELS = 1 << 16
# |b|² runs from −250 to +77 dBW. A step leaves an error of −70 dB, and a phase step one of −91 dB.
_LEAST_DBW, _STEP_DB = -250.0, 0.005
ROUND_MODULUS = 1 << 32


@dataclass(frozen=True)
class Assignment:
    round: int  # modulo `ROUND_MODULUS`
    at: int  # the access point's count for the first piece of the data
    spacing_samples: int
    coefficient: complex


def quantised(coefficient: complex) -> complex:
    """As a packet carries it. It is never larger, so it stays within the device's energy."""
    return _coefficient(*_codes(coefficient))


def pack(assignment: Assignment, packet_at: int, ticket: int) -> bytes:
    times = assignment.at - packet_at, assignment.spacing_samples
    fields = _FIELDS.pack(assignment.round % ROUND_MODULUS, *times, *_codes(assignment.coefficient))
    return fields + _checksum(fields, packet_at, ticket)


def unpack(payload: bytes, packet_at: int, ticket: int) -> Assignment | None:
    """None unless it is whole, and was sent at this time for this ticket."""
    fields = payload[: _FIELDS.size]
    if payload[_FIELDS.size :] != _checksum(fields, packet_at, ticket):
        return None
    round_index, delay, spacing, level, turn = _FIELDS.unpack(fields)
    return Assignment(round_index, packet_at + delay, spacing, _coefficient(level, turn))


def _checksum(fields: bytes, packet_at: int, ticket: int) -> bytes:
    return _CHECKSUM.pack(zlib.crc32(_KEY.pack(packet_at, ticket) + fields))


def _codes(coefficient: complex) -> tuple[int, int]:
    """Level 0 is silence. The millionth of a step lets a quantised value keep its own level."""
    steps = (20 * math.log10(abs(coefficient)) - _LEAST_DBW) / _STEP_DB + 1e-6 if coefficient else 0
    turn = round(cmath.phase(coefficient) / math.tau * _LEVELS) % _LEVELS
    return min(max(math.floor(steps), 0), _LEVELS - 1), turn


def _coefficient(level: int, turn: int) -> complex:
    return (
        cmath.rect(10 ** ((_LEAST_DBW + level * _STEP_DB) / 20), math.tau * turn / _LEVELS) if level else 0j
    )
