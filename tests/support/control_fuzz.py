"""Mutates real control messages and feeds them to a real device."""

import json
from collections import Counter

import hil
from hil.device.agent import Agent
from hil.protocol.codec import Envelope, decode, encode
from tests.support.bench import access_point_of, views_of, watch_orders

ODD_VALUES = [
    None,
    True,
    -1,
    0,
    1,
    0.5,
    1e-300,
    1e308,
    2**53,
    -(2**53),
    2**70,
    "",
    "x" * 99,
    [],
    [0],
    {},
    [[1, 2]],
]


def mutate(frames, generator):
    if generator.random() < 0.25:
        header = bytearray(frames[0])
        header[generator.integers(len(header))] = generator.integers(256)
        return [
            bytes(header[: generator.choice([len(header), generator.integers(len(header))])]),
            *frames[1:],
        ]
    if generator.random() < 0.1:
        return [frames[0], generator.bytes(generator.choice([0, 7, 8, 64]))]
    header = json.loads(frames[0])
    orders = header["batch"]["orders"] if "batch" in header else [header["order"]]
    table = orders[generator.integers(len(orders))] if generator.random() < 0.9 else header
    key = generator.choice(list(table))
    if isinstance(table[key], dict) and table[key]:
        table, key = table[key], generator.choice(list(table[key]))
    table[key] = ODD_VALUES[generator.integers(len(ODD_VALUES))]
    return [json.dumps(header).encode(), *frames[1:]]


def kinds_of(batch):
    return " ".join(order.kind for order in batch.orders)


def fuzz_device(generator, sessions, cases_each):
    """Return how often the device refused, failed to obey, or obeyed. Anything else raises."""
    outcomes = Counter()
    for _ in range(sessions):
        with hil.Testbed("lab", {"sim.devices": 1, "frame.data_symbols": 256}) as bench:
            batches = {}
            watch_orders(bench, lambda batch, seen=batches: seen.update({kinds_of(batch): batch}))
            bench.run(40)
            agent = Agent("device-1", views_of(bench)[0].link._device)
            for serial in range(cases_each):
                # Orders that end the lock come last, so that the others meet a locked device.
                ends_lock = serial > 0.8 * cases_each
                kinds = [kind for kind in batches if ends_lock or kind not in ("setup", "mark", "acquire")]
                batch = batches[generator.choice(kinds)]
                version = 2 if len(batch.orders) > 1 else int(generator.choice([1, 2]))
                envelope = Envelope(version=version, device="device-1", serial=serial + 1, batch=batch)
                if answer := agent.answer(mutate(encode(envelope), generator)):
                    answer = decode(encode(answer))
                    outcomes[
                        "refused" if answer.refusal else "failed" if answer.reports[0].error else "obeyed"
                    ] += 1
            access_point_of(bench)
    return outcomes
