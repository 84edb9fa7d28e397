"""What the access point tells one device over the air, and the bytes that carry it.

Big-endian: the round (32 bits); the samples from this packet to the data, and from one segment of the data to
the next (32 each); |b| and its phase (16 each); then a CRC-32. The CRC also covers the packet's timestamp and
the round's sequence number, which both ends know, so that another device's or an earlier packet fails it.
"""

import cmath
import math
import struct
import zlib
from dataclasses import dataclass

from hil.phy.packet import packet_length

_FIELDS, _PSEUDO_HEADER, _CHECKSUM = struct.Struct(">IIIHH"), struct.Struct(">qq"), struct.Struct(">I")
PACKET_SYMBOLS = packet_length(_FIELDS.size + _CHECKSUM.size)
_LEVELS = 1 << 16
# |b|² runs from −250 to +77 dBW. A step leaves an error of −70 dB, and a phase step one of −91 dB.
_MIN_DBW, _STEP_DB = -250.0, 0.005
ROUND_MODULUS = 1 << 32


@dataclass(frozen=True)
class Assignment:
    round: int  # modulo `ROUND_MODULUS`
    at: int  # the access point's sample index for the first segment of the data
    spacing_samples: int
    coefficient: complex


def quantised(coefficient: complex) -> complex:
    """As a packet carries it. It is never larger, so it stays within the device's energy."""
    return _coefficient(*_codes(coefficient))


def pack(assignment: Assignment, packet_at: int, sequence_number: int) -> bytes:
    times = assignment.at - packet_at, assignment.spacing_samples
    fields = _FIELDS.pack(assignment.round % ROUND_MODULUS, *times, *_codes(assignment.coefficient))
    return fields + _checksum(fields, packet_at, sequence_number)


def unpack(payload: bytes, packet_at: int, sequence_number: int) -> Assignment | None:
    """None unless it is intact, and was sent at this time with this sequence number."""
    fields = payload[: _FIELDS.size]
    if payload[_FIELDS.size :] != _checksum(fields, packet_at, sequence_number):
        return None
    round_index, delay, spacing, level, phase = _FIELDS.unpack(fields)
    return Assignment(round_index, packet_at + delay, spacing, _coefficient(level, phase))


def _checksum(fields: bytes, packet_at: int, sequence_number: int) -> bytes:
    return _CHECKSUM.pack(zlib.crc32(_PSEUDO_HEADER.pack(packet_at, sequence_number) + fields))


def _codes(coefficient: complex) -> tuple[int, int]:
    """Level 0 is silence. The millionth of a step lets a quantised value keep its own level."""
    steps = (20 * math.log10(abs(coefficient)) - _MIN_DBW) / _STEP_DB + 1e-6 if coefficient else 0
    phase = round(cmath.phase(coefficient) / math.tau * _LEVELS) % _LEVELS
    return min(max(math.floor(steps), 0), _LEVELS - 1), phase


def _coefficient(level: int, phase: int) -> complex:
    return cmath.rect(10 ** ((_MIN_DBW + level * _STEP_DB) / 20), math.tau * phase / _LEVELS) if level else 0j
