"""Describes the library's signatures, fields and results, by way of `hil.__all__` alone."""

import inspect
from dataclasses import fields, is_dataclass
from enum import Enum
from typing import get_args, get_type_hints

import numpy as np
from pydantic import BaseModel

import hil
from tests.released.support.frozen import outline

UPLINK = 1e-3 * np.exp(1j * np.arange(6).reshape(2, 3) ** 2) * [1.0, 0.7, 0.5]
SMALL_BENCH = {"sim.antennas": 2, "sim.devices": 3, "frame.data_symbols": 256, "run.seed": 1}


def find(path):
    """What "Testbed.run" names. A field stands for the class that it holds, wherever that is defined."""
    name, *steps = path.split(".")
    found = getattr(hil, name)
    for step in steps:
        found = class_within(field_types(found)[step]) if step in field_types(found) else getattr(found, step)
    return found


def field_types(owner):
    if isinstance(owner, type) and issubclass(owner, BaseModel):
        return {name: field.annotation for name, field in owner.model_fields.items()}
    return {f.name: get_type_hints(owner)[f.name] for f in fields(owner)} if is_dataclass(owner) else {}


def class_within(hint):
    """The result class or enumeration in a type such as `tuple[Fault, ...] | None`, if there is one."""
    if isinstance(hint, type) and (is_dataclass(hint) or issubclass(hint, BaseModel | Enum)):
        return hint
    return next(filter(None, map(class_within, get_args(hint))), None)


def parameters(function):
    """Each as [name, kind, default], where a required one has the default None."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def result_outlines(folder):
    """The kinds and shapes of all that a script gets back from a small bench."""
    problems, rounds = [], []

    def scheme(problem):
        problems.append(problem)
        return hil.solve(problem.uplink, problem.power_w, problem.noise_w)

    results = {"Design": hil.solve(UPLINK, scheme=scheme), "Problem": problems[0]}
    results["Problem members"] = {
        "antennas": problems[0].antennas,
        "devices": problems[0].devices,
        "available_power_w": problems[0].available_power_w(np.eye(2)),
    }
    results["lower_bound"] = hil.lower_bound(UPLINK)
    results["run_sweep"] = hil.run_sweep({"link.power_dbm": [20]}, draws=2, workers=1)
    with hil.Testbed("lab", SMALL_BENCH) as bench:
        with hil.Recorder(bench, folder) as record:
            results["Summary"] = bench.run(2, lambda result: (record(result), rounds.append(result)))
        results["Recorder"] = {"rounds": record.rounds, "summary": record.summary()}
        results["on_round"], results["RoundResult"] = rounds, bench.run_round()
        results["aggregate"] = bench.aggregate(np.arange(30.0).reshape(3, 10))
        names = ("devices", "last_aggregation", "power_calibrated")
        results["Testbed"] = {name: getattr(bench, name) for name in names}
        results["reciprocity"] = bench.calibration.reciprocity
    return {name: outline(result) for name, result in results.items()}
