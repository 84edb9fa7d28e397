"""A script written against a release still finds every name, and gets the same kinds of result."""

import re
from importlib.metadata import entry_points

import pytest

import hil
from tests.released.support import python_api
from tests.released.support.frozen import (
    RELEASES,
    departures,
    each_key,
    each_release,
    frozen,
    outline_departures,
)

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def library(release):
    return frozen("python.json", release)


@each_release
def test_every_name_is_exported(release):
    names = library(release)["names"]
    assert [name for name in names if name not in hil.__all__ or not hasattr(hil, name)] == []


def test_the_errors_are_caught_as_before():
    assert issubclass(hil.InputError, ValueError)
    assert issubclass(hil.BenchError, RuntimeError)


@each_key("python.json", "signatures")
def test_every_call_means_the_same(release, key):
    released, today = library(release)["signatures"][key], python_api.parameters(python_api.find(key))
    places = {name: place for place, (name, _, _) in enumerate(today)}
    for place, (name, kind, default) in enumerate(released):
        if kind.startswith("VAR_"):  # no caller sees the name of *arguments
            assert kind in [each[1] for each in today]
            continue
        assert name in places
        _, kind_today, default_today = today[places[name]]
        assert kind_today in (kind, "POSITIONAL_OR_KEYWORD"), name
        assert kind not in POSITIONAL or places[name] == place, f"{name} has moved"
        assert default in (None, default_today), f"{name} has another default"
    required = {name for name, kind, default in today if default is None and not kind.startswith("VAR_")}
    assert required <= {name for name, _, _ in released}


@each_key("python.json", "fields")
def test_new_fields_come_after_the_released_ones(release, key):
    released = library(release)["fields"][key]
    assert list(python_api.field_types(python_api.find(key)))[: len(released)] == released


@each_key("python.json", "enumerations")
def test_fault_causes_and_lock_states_keep_their_text(release, key):
    members = {member.name: member for member in python_api.find(key)}
    for name, text in library(release)["enumerations"][key].items():
        assert members[name] == text == str(members[name])


def test_results_keep_their_kinds_and_shapes(tmp_path):
    today = python_api.result_outlines(tmp_path)
    for release in RELEASES.values():
        for name, released in library(release)["results"].items():
            assert outline_departures(released, today[name]) == [], (release.name, name)


def test_a_round_is_valid_unless_it_has_a_fault():
    fault = python_api.find("RoundResult.faults")(python_api.find("RoundResult.faults.cause")("late"), "desk")
    assert hil.RoundResult(0, (), ()).valid is True
    assert hil.RoundResult(0, (fault,), ()).valid is False


@each_release
def test_each_scheme_name_gives_the_same_error(release):
    released = library(release)["schemes"]
    today = {name: hil.solve(python_api.UPLINK, 0.1, scheme=name).mse for name in released}
    assert departures(released, today, rel=0.005) == []


def test_the_plugin_and_its_marker_keep_their_names(pytestconfig):
    assert "aircomp_hil" in entry_points(group="pytest11").names
    assert any(line.startswith("hil(") for line in pytestconfig.getini("markers"))


@pytest.mark.hil("ideal", {"sim.devices": 2}, lambda problem: hil.solve(problem.uplink, 2 * problem.power_w))
def test_hil_bench_takes_the_markers_arguments_in_order(hil_bench):
    assert isinstance(hil_bench, hil.Testbed)
    assert hil_bench.devices == ["device-1", "device-2"]
    with pytest.raises(hil.InputError, match="power"):  # the marker's scheme is over the limit
        hil_bench.run_round()


@pytest.mark.hil(config="lab", overrides={"sim.devices": 1}, scheme=None)
def test_hil_plutos_takes_the_markers_arguments_by_name(hil_plutos):
    assert isinstance(hil_plutos, list)
    assert [bool(re.fullmatch(r"ip:127\.0\.0\.1:\d+", uri)) for uri in hil_plutos] == [True, True]


def test_the_array_phase_functions_stay_where_the_manual_names_them():
    from hil.calibration import array_phase

    released = {
        "subcarrier_channel": ["samples", "pilot", "burst", "sample_rate_hz", "subcarriers"],
        "array_phase_rad": ["channel"],
        "correct_array_phase": ["values", "phase_rad"],
    }
    for name, arguments in released.items():
        today = [argument for argument, _, _ in python_api.parameters(getattr(array_phase, name))]
        assert today[: len(arguments)] == arguments
