import configparser
import shlex
from ipaddress import ip_interface

import pytest

from firmware_cfg import Pluto, plan_plutos


def sections(plan):
    parser = configparser.ConfigParser()
    parser.read_string(plan.config_txt)
    return parser


def network(plan):
    return sections(plan)["NETWORK"]


def environment(plan):
    return {words[1]: words[2:] for words in map(shlex.split, plan.fw_setenv)}


def test_report_12_each_pluto_gets_its_own_subnet_and_keeps_a_stated_address():
    plutos = [
        Pluto("a"),
        Pluto("b", "ip:192.168.2.10"),
        Pluto("c", "usb:1.4.5"),
        Pluto("d", "ip:pluto.local"),
    ]
    plans = plan_plutos(plutos)
    subnets = set()
    for plan in plans:
        keys = network(plan)
        radio, host = (ip_interface(f"{keys[key]}/{keys['netmask']}") for key in ("ipaddr", "ipaddr_host"))
        assert radio.network == host.network and radio != host
        assert plan.uri == f"ip:{radio.ip}"
        subnets.add(radio.network)
    assert len(subnets) == 4
    assert plans[1].uri == "ip:192.168.2.10"


def test_a_shared_subnet_is_refused_unless_the_plutos_are_on_different_computers():
    first = Pluto("a", "ip:192.168.2.1")
    with pytest.raises(ValueError, match="a and b share the subnet"):
        plan_plutos([first, Pluto("b", "ip:192.168.2.2")])
    assert len(plan_plutos([first, Pluto("b", "ip:192.168.2.1", own_host=True)])) == 2


def test_the_environment_selects_the_channels_and_the_clock():
    (external,) = plan_plutos([Pluto("a", two_channels=True, reference_hz=10_000_000)])
    assert environment(external) == {
        "attr_name": ["compatible"],
        "attr_val": ["ad9361"],
        "compatible": ["ad9361"],
        "mode": ["2r2t"],
        "refclk_source": ["external"],
        "ad936x_ext_refclk_override": ["<10000000>"],
        "xo_correction": [],
    }
    assert dict(sections(external)["SYSTEM"]) == {"xo_correction": ""}
    (internal,) = plan_plutos([Pluto("a")])
    assert environment(internal) == {
        "mode": ["1r1t"],
        "refclk_source": ["internal"],
        "ad936x_ext_refclk_override": [],
    }
    assert "SYSTEM" not in sections(internal)  # its own oscillator keeps its correction


def test_a_name_becomes_a_valid_hostname():
    (plan,) = plan_plutos([Pluto("Desk #2; $(x) é")])
    assert network(plan)["hostname"] == "pluto-desk-2-x"


def test_more_plutos_than_subnets_are_refused():
    with pytest.raises(ValueError, match="253 subnets"):
        plan_plutos([Pluto(str(number)) for number in range(254)])
