"""Writes out each Pluto's config.txt and fw_setenv lines. Nothing here touches a radio."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from ipaddress import AddressValueError, IPv4Address, IPv4Network

REFERENCE_RANGE_HZ = (10_000_000, 80_000_000)


@dataclass(frozen=True)
class Pluto:
    name: str
    uri: str | None = None
    two_channels: bool = False
    own_host: bool = False  # plugged into another computer, where any subnet will do
    reference_hz: int | None = None  # of its external clock; None leaves it on its own oscillator


@dataclass(frozen=True)
class PlutoSettings:
    name: str
    uri: str  # where the radio answers once the settings apply
    config_txt: str
    fw_setenv: tuple[str, ...]


def plan_plutos(plutos: Sequence[Pluto], *, on_macos: bool = False) -> list[PlutoSettings]:
    """Give each Pluto its own /24 subnet, keeping the address in its URI if it has one."""
    for reference_hz in (pluto.reference_hz for pluto in plutos):
        if reference_hz is not None and not REFERENCE_RANGE_HZ[0] <= reference_hz <= REFERENCE_RANGE_HZ[1]:
            raise ValueError(f"the reference clock must be 10 to 80 MHz, not {reference_hz / 1e6:g} MHz.")
    if clashes := subnet_clashes(plutos):
        first, second, subnet = clashes[0]
        raise ValueError(
            f"{first} and {second} share the subnet {subnet}, so only one would answer over USB. "
            "Give each Pluto its own, such as ip:192.168.2.1 and ip:192.168.3.1."
        )
    stated = [_stated_address(pluto.uri) for pluto in plutos]
    taken = {_subnet(address) for address in stated if address}
    candidates = (IPv4Address(f"192.168.{third}.1") for third in range(2, 255))
    free = [address for address in candidates if _subnet(address) not in taken]
    if stated.count(None) > len(free):
        raise ValueError(f"only {len(free)} subnets are free. Give the Plutos addresses in their uri keys.")
    addresses = [address or free.pop(0) for address in stated]
    return [
        PlutoSettings(pluto.name, f"ip:{address}", _config_txt(pluto, address, on_macos), _setenv(pluto))
        for pluto, address in zip(plutos, addresses, strict=True)
    ]


def subnet_clashes(plutos: Sequence[Pluto]) -> list[tuple[str, str, IPv4Network]]:
    """The pairs of Plutos on this computer that share a subnet."""
    owners: dict[IPv4Network, str] = {}
    clashes = []
    for pluto in plutos:
        if not pluto.own_host and (address := _stated_address(pluto.uri)):
            subnet = _subnet(address)
            if subnet in owners:
                clashes.append((owners[subnet], pluto.name, subnet))
            owners.setdefault(subnet, pluto.name)
    return clashes


def _stated_address(uri: str | None) -> IPv4Address | None:
    if uri is None or not uri.startswith("ip:"):
        return None
    try:
        address = IPv4Address(uri.split(":")[1])
    except AddressValueError:
        return None
    return None if address.is_loopback else address


def _subnet(address: IPv4Address) -> IPv4Network:
    return IPv4Network((address, 24), strict=False)


def _config_txt(pluto: Pluto, address: IPv4Address, on_macos: bool) -> str:
    subnet = _subnet(address)
    host = subnet[10] if subnet[10] != address else subnet[11]
    hostname = re.sub(r"[^a-z0-9]+", "-", f"pluto-{pluto.name}".lower())[:63].strip("-")
    network = (
        f"[NETWORK]\nhostname = {hostname}\nipaddr = {address}\n"
        f"ipaddr_host = {host}\nnetmask = {subnet.netmask}\n"
    )
    # Ejecting the drive stores the file's xo_correction, which would undo the fw_setenv line.
    system = "" if pluto.reference_hz is None else "xo_correction =\n"
    # macOS has no driver for the default mode, RNDIS, and Windows may have none for NCM.
    if pluto.own_host:
        system += "# Only if its computer is a Mac: usb_ethernet_mode = ncm\n"
    elif on_macos:
        system += "usb_ethernet_mode = ncm\n"
    return f"{network}\n[SYSTEM]\n{system}" if system else network


def _setenv(pluto: Pluto) -> tuple[str, ...]:
    if pluto.two_channels:
        settings = ["attr_name compatible", "attr_val ad9361", "compatible ad9361", "mode 2r2t"]
    else:
        settings = ["mode 1r1t"]
    # A name without a value deletes the variable.
    if pluto.reference_hz is None:
        settings += ["refclk_source internal", "ad936x_ext_refclk_override"]
    else:
        settings += ["refclk_source external", f"ad936x_ext_refclk_override '<{pluto.reference_hz}>'"]
        # It describes the Pluto's own oscillator, but each boot would apply it to the reference.
        settings += ["xo_correction"]
    return tuple(f"fw_setenv {setting}" for setting in settings)
