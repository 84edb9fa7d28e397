"""Federated averaging of a small PyTorch CNN with BatchNorm, on whole `state_dict`s, against exact averaging.

Usage: python examples/federated_cnn.py [PRESET] [--real] [--seed N] [--steps N]
It needs torch and scikit-learn.
"""

import argparse
from collections.abc import Callable

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import nn

import hil

DEVICES, TEST_IMAGES, BATCH_IMAGES = 4, 500, 32
State = dict[str, torch.Tensor]


def new_model() -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(1, 8, 3, padding=1),
        nn.BatchNorm2d(8),
        nn.ReLU(),
        nn.Conv2d(8, 16, 3, stride=2, padding=1),
        nn.BatchNorm2d(16),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(256, 10),
    )


def exact_mean(states: list[State], weights: list[int]) -> State:
    return {
        key: sum(state[key].double() * weight for state, weight in zip(states, weights, strict=True))
        / sum(weights)
        for key in states[0]
    }


def train(average: Callable[..., State], seed: int, steps: int) -> tuple[float, nn.Module]:
    """Returns the accuracy on images that no device holds, and the model."""
    torch.manual_seed(seed)
    generator, digits = np.random.default_rng(seed), load_digits()
    images, labels = torch.tensor(digits.images[:, None] / 16).float(), torch.tensor(digits.target)
    test, rest = np.split(generator.permutation(len(labels)), [TEST_IMAGES])
    # Each digit is shared out unevenly, so the devices' statistics differ.
    chances = generator.dirichlet(np.ones(DEVICES), size=10)
    owners = np.array([generator.choice(DEVICES, p=chances[digit]) for digit in digits.target[rest]])
    shares, model = [rest[owners == k] for k in range(DEVICES)], new_model()
    for _ in range(steps):
        states = []
        for share in shares:
            own = new_model()
            own.load_state_dict(model.state_dict())
            optimiser = torch.optim.SGD(own.parameters(), lr=0.1)
            for batch in generator.choice(share, (5, BATCH_IMAGES)):
                optimiser.zero_grad()
                nn.functional.cross_entropy(own(images[batch]), labels[batch]).backward()
                optimiser.step()
            states.append(own.state_dict())
        model.load_state_dict(average(states, weights=[len(share) for share in shares]))
    return float((model.eval()(images[test]).argmax(1) == labels[test]).double().mean()), model


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("preset", nargs="?", default="lab")
    parser.add_argument("--real", action="store_true", help="use real encoding")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, default=20)
    given = parser.parse_args()
    torch.set_num_threads(1)  # the simulator needs a core
    print(f"exact averaging  {train(exact_mean, given.seed, given.steps)[0]:.1%}")
    settings = {"run.seed": given.seed, "frame.encoding": "real" if given.real else "complex"}
    with hil.Testbed(given.preset, settings) as bench:
        accuracy, _ = train(bench.aggregate, given.seed, given.steps)
        print(
            f"over the air     {accuracy:.1%}, with a side share of {bench.last_aggregation.side_share:.1%}"
        )
