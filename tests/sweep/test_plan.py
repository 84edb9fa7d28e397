import numpy as np
import pytest

from hil.config import load_config
from hil.config.validation import known_keys
from hil.errors import InputError
from hil.sweep.keys import parse_variations
from hil.sweep.plan import make_plan
from hil.sweep.runner import run_sweep

POWER = {"link.power_dbm": [10, 20]}
REAL_BENCH = {
    "access_point": {"uri": "ip:127.0.0.1:1", "max_power_dbm": 0.0},
    "devices": [{"name": "one", "uri": "ip:127.0.0.1:2", "max_power_dbm": 0.0}],
    "safety.path_loss_db": 60.0,
    "link.power_dbm": 0,
}


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("-10, 2.5,1e3,", [-10, 2.5, 1000.0]),
        ("[5,10],[10, 20]", [[5, 10], [10, 20]]),
        ("true,false", [True, False]),
        ("none, 20", ["none", 20]),
        ("linear,logistic", ["linear", "logistic"]),
        ("'a,b.npy','c.npy'", ["a,b.npy", "c.npy"]),
    ],
)
def test_values_are_read_as_people_type_them(text, values):
    assert parse_variations([f" key = {text}"]) == {"key": values}


@pytest.mark.parametrize("assignments", [["key"], ["key="], ["=1"], ["key=1", "key=2"]])
def test_a_malformed_variation_is_refused(assignments):
    with pytest.raises(InputError, match="--vary"):
        parse_variations(assignments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"vary": {"link.power_db": [1]}}, "Did you mean link.power_dbm"),
        ({"vary": {"link.power_dbm": [10, 99]}}, "but it is 99"),
        ({"vary": {"link.power_dbm": [10, 10.0]}}, "twice"),
        ({"vary": {"link.power_dbm": 10}}, "list"),
        ({"vary": ["joint", "isotropic"]}, "give schemes="),
        ({"vary": {"sim.phase_walk_deg": [0, 5]}}, "--measured"),
        ({"overrides": {"harvester.model": "logistic"}}, "--measured"),
        ({"vary": {"run.scheme": ["joint"]}}, "--scheme"),
        ({"vary": {"sim.channel_gain_db": [-60]}}, "Set sim.channels"),
        ({"vary": {"sim.channels": ["absent.npy"]}}, "absent.npy"),
        ({"vary": {"sim.antennas": range(1, 201), "sim.devices": range(1, 201)}}, "40000 points"),
        ({"schemes": ["jiont"]}, "did you mean 'joint'"),
        ({"schemes": ["joint", "joint"]}, "Two schemes"),
        ({"schemes": []}, "at least one"),
        ({"draws": 0}, "draws must be"),
        ({"draws": 10**9}, "past the limit"),
        ({"workers": 0}, "workers must be"),
        ({"workers": 2, "scheduler": "127.0.0.1:1"}, "one of the two"),
        ({"overrides": {"run.seed": 2**63 - 1}}, "largest seed"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        run_sweep(**{"vary": POWER} | arguments, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_formula_accepts_just_the_keys_that_move_its_result():
    others = {"sim.distances_m": [3.0, 9.0], "link.antenna_power_dbm": 10, "link.device_power_dbm": -50}
    others |= {"sim.devices": 2}
    tree, accepted = load_config().model_dump(), []
    for key in (key for key in known_keys() if key.startswith(("link.", "sim.", "frame.", "run."))):
        section, name = key.split(".")
        usual = tree[section][name]
        if key not in others and type(usual) not in (int, float):
            continue
        other = others.get(key) or (usual + 1 if isinstance(usual, int) else 0.9 * usual + 1e-6)
        try:
            rows = run_sweep({key: [usual, other]}, draws=1, workers=1)
        except InputError as error:
            assert "--measured" in str(error)
        else:
            assert rows[0].mse != pytest.approx(rows[1].mse, rel=1e-3), key
            accepted.append(key)
    assert len(accepted) == 13


def test_several_keys_give_every_combination_and_one_distance_moves_every_device():
    vary = {"sim.distances_m": [5, (1, 2)], "link.power_dbm": np.array([10, 20])}
    points = make_plan(vary, None, "lab", None, 1, False).points
    assert [(p.config.sim.distances_m, p.config.link.power_dbm) for p in points] == [
        ([5] * 4, 10),
        ([1, 2], 10),
        ([5] * 4, 20),
        ([1, 2], 20),
    ]


def test_real_radios_are_checked_at_every_point_and_never_shared():
    def plan(vary):
        return make_plan(vary, None, "lab", REAL_BENCH, 1, True)

    assert plan({"link.power_dbm": [-10, 0]}).exclusive == "the radios are real"
    with pytest.raises(InputError, match="max_power_dbm"):
        plan({"link.power_dbm": [0, 10]})
    with pytest.raises(InputError, match="the radios are real"):
        plan({"sim.phase_walk_deg": [0, 10]})
    with pytest.raises(InputError, match="Leave out --scheduler"):
        run_sweep({"link.power_dbm": [0]}, overrides=REAL_BENCH, measured=True, scheduler="127.0.0.1:1")
