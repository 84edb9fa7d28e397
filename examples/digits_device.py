"""What each device of federated_digits.py runs: a small network's gradient, on the share in its folder.

hil device bench.toml --name NAME --values digits_device:update
"""

import numpy as np


def forward(model, images):
    hidden = np.maximum(0, images @ model["hidden"]["weight"] + model["hidden"]["bias"])
    return hidden, hidden @ model["output"]["weight"] + model["output"]["bias"]


def gradient(model, images, labels):
    """Of the mean cross-entropy, in the model's structure."""
    hidden, scores = forward(model, images)
    odds = np.exp(scores - scores.max(axis=1, keepdims=True))
    at_output = (odds / odds.sum(axis=1, keepdims=True) - np.eye(10)[labels]) / len(labels)
    at_hidden = (at_output @ model["output"]["weight"].T) * (hidden > 0)
    return {
        "hidden": {"weight": images.T @ at_hidden, "bias": at_hidden.sum(axis=0)},
        "output": {"weight": hidden.T @ at_output, "bias": at_output.sum(axis=0)},
    }


def update(step, model):
    with np.load("share.npz") as share:
        return gradient(model, share["images"], share["labels"])
