"""The IIO object model: devices, channels and text attributes, and its XML description."""

import errno
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from xml.etree.ElementTree import Element, SubElement, tostring

_DOCTYPE = """<?xml version="1.0" encoding="utf-8"?><!DOCTYPE context [
<!ELEMENT context (device | context-attribute)*>
<!ELEMENT context-attribute EMPTY>
<!ELEMENT device (channel | attribute | debug-attribute)*>
<!ELEMENT channel (scan-element?, attribute*)>
<!ELEMENT scan-element EMPTY>
<!ELEMENT attribute EMPTY>
<!ELEMENT debug-attribute EMPTY>
<!ATTLIST context name CDATA #REQUIRED description CDATA #IMPLIED>
<!ATTLIST context-attribute name CDATA #REQUIRED value CDATA #REQUIRED>
<!ATTLIST device id CDATA #REQUIRED name CDATA #IMPLIED>
<!ATTLIST channel id CDATA #REQUIRED type CDATA #REQUIRED name CDATA #IMPLIED>
<!ATTLIST scan-element index CDATA #REQUIRED format CDATA #REQUIRED>
<!ATTLIST attribute name CDATA #REQUIRED>
<!ATTLIST debug-attribute name CDATA #REQUIRED>
]>"""


class Refusal(Exception):
    """The client gets this errno, negated."""

    def __init__(self, code: int = errno.EINVAL) -> None:
        self.code = code


def _read_only(_: str) -> None:
    raise Refusal(errno.EACCES)


@dataclass(frozen=True)
class Attribute:
    read: Callable[[], object]
    write: Callable[[str], None] = _read_only


Attributes = dict[str, Attribute]


@dataclass(frozen=True)
class IioChannel:
    id: str
    output: bool
    attributes: Attributes
    name: str | None = None
    scan_format: str | None = None  # scan channels come first, so that place in the list is the index


@dataclass(frozen=True)
class IioDevice:
    name: str
    channels: list[IioChannel]
    attributes: Attributes = field(default_factory=dict)
    debug: Attributes = field(default_factory=dict)


def constant(value: object) -> Attribute:
    return Attribute(lambda: value)


def fixed(value: str) -> Attribute:
    """A setting of which only one value is modelled. A script may write that one, as many do at start-up."""

    def write(text: str) -> None:
        if text != value:
            raise Refusal

    return Attribute(lambda: value, write)


def number(text: str, least: float = -math.inf, most: float = math.inf) -> float:
    try:
        value = float(text.removesuffix("dB"))
    except ValueError:
        raise Refusal from None
    if not math.isfinite(value) or not least <= value <= most:
        raise Refusal
    return value


def integer(text: str, least: int, most: int, base: int = 10) -> int:
    try:
        value = int(text, base)
    except ValueError:
        raise Refusal from None
    if not least <= value <= most:
        raise Refusal
    return value


def span(least: float, step: float, most: float) -> str:
    """The kernel prints whole numbers as they are, and any others with six decimals."""
    form = ".6f" if step % 1 else ".0f"
    return f"[{least:{form}} {step:{form}} {most:{form}}]"


class Choice:
    """A setting that takes one of a few words. At power-on it is `initial`, or else the first."""

    def __init__(self, words: str, on_change: Callable[[], None] = lambda: None, initial: str = "") -> None:
        self._words, self._on_change = words.split(), on_change
        self.value = self._initial = initial or self._words[0]
        self.attribute = Attribute(lambda: self.value, self._write)

    def reset(self) -> None:
        self.value = self._initial

    def listed_as(self, name: str) -> Attributes:
        return {name: self.attribute, f"{name}_available": constant(" ".join(self._words))}

    def _write(self, text: str) -> None:
        if text not in self._words:
            raise Refusal
        if text != self.value:
            self.value = text
            self._on_change()


class Registers:
    """The debug attribute `direct_reg_access`: write an address and read, or write an address and a value."""

    STATUS = 0x80000088  # writing a 1 clears a bit
    _MAX_HELD = 4096

    def __init__(self) -> None:
        self._values = {self.STATUS: 0}
        self._address = 0
        self.debug = {"direct_reg_access": Attribute(self._read, self._write)}

    def raise_status(self, bit: int) -> None:
        self._values[self.STATUS] |= bit

    def clear_status(self, bit: int) -> None:
        self._values[self.STATUS] &= ~bit

    def is_raised(self, bit: int) -> bool:
        return bool(self._values[self.STATUS] & bit)

    def _read(self) -> str:
        return f"0x{self._values.get(self._address, 0):X}"

    def _write(self, text: str) -> None:
        words = [integer(word, 0, 0xFFFFFFFF, base=0) for word in text.split()]
        if len(words) not in (1, 2):
            raise Refusal
        self._address = address = words[0]
        if len(words) == 1:
            return
        if address not in self._values and len(self._values) >= self._MAX_HELD:
            raise Refusal(errno.ENOMEM)
        self._values[address] = self._values[address] & ~words[1] if address == self.STATUS else words[1]


def describe(context_attributes: dict[str, str], devices: Iterable[tuple[str, IioDevice]]) -> str:
    context = Element("context", name="network", description="Emulated by aircomp-hil")
    for name, value in context_attributes.items():
        SubElement(context, "context-attribute", name=name, value=value)
    for device_id, device in devices:
        node = SubElement(context, "device", id=device_id, name=device.name)
        for index, channel in enumerate(device.channels):
            entry = SubElement(node, "channel", id=channel.id, type="output" if channel.output else "input")
            if channel.name:
                entry.set("name", channel.name)
            if channel.scan_format:
                SubElement(entry, "scan-element", index=str(index), format=channel.scan_format)
            _list_names(entry, "attribute", channel.attributes)
        _list_names(node, "attribute", device.attributes)
        _list_names(node, "debug-attribute", device.debug)
    return _DOCTYPE + tostring(context, "unicode")


def _list_names(parent: Element, tag: str, attributes: Attributes) -> None:
    for name in sorted(attributes):
        SubElement(parent, tag, name=name)
