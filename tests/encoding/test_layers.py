"""Structures of values: as layers, as blocks, and as bytes."""

import json
from collections import OrderedDict, namedtuple
from functools import partial

import numpy as np
import pandas as pd
import pytest

from hil.encoding.blocks import cut_into_blocks
from hil.encoding.description import description_text, read_description
from hil.encoding.functions import Function, function_named
from hil.encoding.layers import Entry, Layer, place_text
from hil.encoding.packing import of_zeros, pack, unpack
from hil.encoding.scaling import SideInformation
from hil.errors import InputError

Pair = namedtuple("Pair", "weight bias")


def entry_of(structure):
    return Entry(structure, partial(place_text, "values"))


def halved(structure):
    entry = entry_of(structure)
    return entry.filled_with(
        [np.asarray(array.astype(np.result_type(array, float)) / 2) for array in entry.arrays.values()]
    )


def test_the_answer_has_the_containers_and_types_of_the_values():
    found = halved(
        OrderedDict(
            z=Pair(np.ones((2, 3), np.float32), np.float16(3)),
            a=[np.arange(3), (1.0, 2.0), [[1, 2], [3, 4]], {}, 1j],
            frame=pd.DataFrame([[2.0, 4.0]], index=["row"], columns=["x", "y"]),
            series=pd.Series([6.0], index=["only"]),
            count=5,
        )
    )
    assert (type(found), list(found)) == (OrderedDict, ["z", "a", "frame", "series", "count"])
    assert (found["z"].weight.dtype, found["z"].weight.shape, type(found["z"].bias)) == (
        "f4",
        (2, 3),
        np.float16,
    )
    assert found["a"][0].tolist() == [0, 0.5, 1]
    assert found["a"][1:] == [(0.5, 1.0), [[0.5, 1], [1.5, 2]], {}, 0.5j]
    assert (found["frame"].loc["row", "y"], found["series"]["only"], found["count"]) == (2, 3, 2.5)
    assert type(found["count"]) is float


def test_layers_have_one_order_however_a_dict_was_filled():
    one, other = (
        entry_of({"b": 1, "a": [np.ones(n) for n in range(12)]}),
        entry_of({"a": [np.ones(n) for n in range(12)], "b": 1}),
    )
    assert one.layers == other.layers
    assert [layer.size for layer in one.layers] == [*range(12), 1]


def test_a_structure_that_holds_itself_is_refused():
    endless = {}
    endless["again"] = endless
    for read in (entry_of, partial(pack, name="payload")):
        with pytest.raises(InputError, match="hold itself"):
            read(endless)


@pytest.mark.parametrize("with_known", [False, True])
@pytest.mark.parametrize(
    "function", [Function(), *(function_named("histogram", (0, 1), bins) for bins in (5, 16, 127))]
)
def test_blocks_cover_every_value_once_and_fit_their_frames(function, with_known):
    layers = [Layer((n,), (size,), "real") for n, size in enumerate([1, 0, 7, 300, 2, 1001])]
    blocks = cut_into_blocks(layers, function, 128, with_known)
    for n, layer in enumerate(layers):
        own = [each for block in blocks for each in block.segments if each.layer == n]
        assert [k for each in own for k in range(layer.size)[each.values]] == list(range(layer.size))
        assert all(each.count * function.width <= 2 * each.size for each in own)
    assert all(0 < (block.size + block.known) * block.repeats <= 128 for block in blocks)
    assert all(bool(block.known) == with_known for block in blocks)


def test_a_payload_comes_back_as_it_was():
    payload = {
        "model": [np.arange(6, dtype=">f4").reshape(2, 3).T, np.zeros((0, 2))],
        3: ("text\n", None, True, 0.1),
    }
    found = unpack(pack(payload, "payload"))
    assert found[3] == payload[3]
    assert found["model"][0].tolist() == payload["model"][0].tolist()
    assert (found["model"][0].dtype, found["model"][1].shape) == (">f4", (0, 2))
    found["model"][0] += 1  # a device may train it in place


@pytest.mark.parametrize(
    ("payload", "cause"), [({"f": print}, r"payload\['f'\] must be real"), ({(1, 2): 0}, "key")]
)
def test_a_payload_holds_only_data(payload, cause):
    with pytest.raises(InputError, match=cause):
        pack(payload, "payload")


@pytest.mark.parametrize(
    "outline",
    [
        {"array": ["O", [1]]},
        {"array": ["<U1", [1]]},
        {"array": ["<f8", [-1]]},
        {"array": ["<f8", [2**40]]},
        {"dict": [1]},
        [1],
    ],
)
def test_a_damaged_outline_is_refused(outline):
    with pytest.raises(ValueError, match="damaged"):
        unpack(json.dumps(outline).encode() + b"\n" + bytes(16))
    with pytest.raises(ValueError, match="damaged"):
        of_zeros(outline)


def test_a_description_must_fit_its_own_layers():
    entry, side = (
        entry_of({"w": np.ones(5), "b": 2}),
        SideInformation(np.array([[1j, 2]]), np.array([[3.0, 4]])),
    )
    read = read_description(description_text(entry, [side]), Function(), 128)
    assert (read.template.layers, read.sides[0].means.tolist()) == (entry.layers, [[1j, 2]])
    for sides in (
        [],
        [side] * 2,
        [SideInformation(side.means, -side.spreads)],
        [SideInformation(side.means + np.nan, side.spreads)],
    ):
        with pytest.raises(ValueError, match="side"):
            read_description(description_text(entry, sides), Function(), 128)
