"""Trains a small network on scikit-learn's digits, over four simulated Plutos that each hold their own share.

docs/federated.md walks through it. Usage: python examples/federated_digits.py [FOLDER] [--steps N] [--seed N]
"""

import argparse
import json
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import digits_device
import numpy as np
from matplotlib.figure import Figure
from sklearn.datasets import load_digits

import hil

NAMES = ["north", "east", "south", "west"]
HIDDEN_UNITS, STEP_SIZE, MOMENTUM, TEST_IMAGES = 32, 0.5, 0.8, 500


def split_unevenly(rng):
    """A test set, and four shares of unlike sizes that each hold far more of some digits than of others."""
    digits = load_digits()
    order = rng.permutation(len(digits.target))
    images, labels = digits.data[order] / 16 - 0.3, digits.target[order]
    test, images, labels = (
        (images[:TEST_IMAGES], labels[:TEST_IMAGES]),
        images[TEST_IMAGES:],
        labels[TEST_IMAGES:],
    )
    chances = rng.dirichlet([0.8, 0.5, 0.3, 0.2], size=10)  # for each digit, of going to each device
    owners = np.array([rng.choice(len(NAMES), p=chances[label]) for label in labels])
    return test, [(images[owners == k], labels[owners == k]) for k in range(len(NAMES))]


def new_model(rng):
    def layer(inputs, outputs):
        return {"weight": rng.normal(0, inputs**-0.5, (inputs, outputs)), "bias": np.zeros(outputs)}

    return {"hidden": layer(64, HIDDEN_UNITS), "output": layer(HIDDEN_UNITS, 10)}


def blend(factors, models):
    """The sum of each model times its factor."""
    if isinstance(models[0], dict):
        return {key: blend(factors, [model[key] for model in models]) for key in models[0]}
    return np.tensordot(factors, models, 1)


def train(model, mean_gradient, steps, test):
    """Return the accuracy on the test set after each step."""
    velocity, accuracy = blend([0], [model]), []
    for _ in range(steps):
        velocity = blend([MOMENTUM, 1], [velocity, mean_gradient(model)])
        model = blend([1, -STEP_SIZE], [model, velocity])
        accuracy.append(np.mean(digits_device.forward(model, test[0])[1].argmax(axis=1) == test[1]))
    return accuracy


def train_over_the_air(bench_file, access, model, sizes, steps, test):
    """Return the accuracies, and each step's `hil.Aggregation`. The controller never sees a share."""
    records = []
    print(f"Training for {steps} steps with {access} access...", file=sys.stderr)
    with hil.Testbed(bench_file, {"frame.access": access}) as bench:

        def mean_gradient(model):
            gradient = bench.aggregate_held(model, weights=sizes)
            records.append(bench.last_aggregation)
            return gradient

        return train(model, mean_gradient, steps, test), records


def start_bench(stack, folder, shares, seed):
    """Start the simulator and the devices, which end with `stack`. Return the bench file."""

    def start(*arguments, **options):
        command = [sys.executable, "-m", "hil", *map(str, arguments)]
        process = stack.enter_context(subprocess.Popen(command, **options))
        stack.callback(process.terminate)
        return process

    simulator = json.loads(
        start("sim", "stock", "--seed", seed, "--json", stdout=subprocess.PIPE).stdout.readline()
    )
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    devices = ", ".join(f'{{ name = "{name}", remote = true }}' for name in NAMES)
    bench_file = folder.resolve() / "bench.toml"
    bench_file.write_text(
        f'preset = "stock"\ndevices = [{devices}]\nframe.encoding = "real"\n'
        f'sim.address = "{simulator["address"]}"\ncontrol.address = "tcp://127.0.0.1:{port}"\n',
        encoding="utf-8",
    )
    for name, (images, labels) in zip(NAMES, shares, strict=True):
        (home := folder / name).mkdir(exist_ok=True)
        np.savez(home / "share.npz", images=images, labels=labels)
        shutil.copy(digits_device.__file__, home)
        start("device", bench_file, "--name", name, "--values", "digits_device:update", cwd=home)
    return bench_file


def plot(path, runs, exact):
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    in_use, in_all = figure.subplots(1, 2, sharey=True)
    for (access, (accuracy, records)), style in zip(runs.items(), ("-", "--"), strict=True):
        percent = 100 * np.array(accuracy)
        in_use.plot(np.cumsum([each.air_s * each.air_use for each in records]), percent, style, label=access)
        in_all.plot(np.cumsum([each.air_s for each in records]), percent, style)
    for axes in (in_use, in_all):
        axes.axhline(100 * exact[-1], color="gray", linestyle=":", label="exact averaging, at the end")
    in_use.set(xlabel="Air time that carried charge or data (s)", ylabel="Test accuracy (%)")
    in_all.set(xlabel="All air time, with the radios' latency (s)")
    in_use.legend(loc="lower right")
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("runs/digits"))
    parser.add_argument("--steps", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    signal.signal(signal.SIGINT, lambda *_: sys.exit(130))  # the `with` blocks then end the processes
    arguments.folder.mkdir(parents=True, exist_ok=True)

    rng = np.random.default_rng(arguments.seed)
    (test, shares), first_model = split_unevenly(rng), new_model(rng)
    sizes = np.array([len(labels) for _, labels in shares])
    with ExitStack() as stack:
        bench_file = start_bench(stack, arguments.folder, shares, arguments.seed)
        runs = {
            access: train_over_the_air(bench_file, access, first_model, sizes, arguments.steps, test)
            for access in ("simultaneous", "orthogonal")
        }

    def exact_gradient(model):
        return blend(sizes / sizes.sum(), [digits_device.gradient(model, *share) for share in shares])

    exact = train(first_model, exact_gradient, arguments.steps, test)
    print(f"Shares of {', '.join(map(str, sizes))} images.\n{'exact averaging':17}{exact[-1]:.1%}")
    for access, (accuracy, records) in runs.items():
        used_s, air_s = (
            sum(each.air_s * each.air_use for each in records),
            sum(each.air_s for each in records),
        )
        spent_nj = 1e9 * sum(each.spent_j for each in records)
        cost = f"{used_s:.2f} s of charge and data in {air_s:.1f} s, and {spent_nj:.0f} nJ"
        print(f"{access:17}{accuracy[-1]:.1%}, with {cost}")
    plot(arguments.folder / "accuracy.png", runs, exact)
    print(f"Wrote {arguments.folder / 'accuracy.png'}")
