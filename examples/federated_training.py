"""Federated logistic regression, with the gradients averaged over the air beside exact averaging."""

import numpy as np

import hil

FEATURES, SAMPLES, STEPS, STEP_SIZE = 200, 1000, 30, 2.0

rng = np.random.default_rng(0)
true_weights = rng.normal(0, 0.5, FEATURES)


def draw_data(centre):
    features = centre + rng.standard_normal((SAMPLES, FEATURES))
    return features, features @ true_weights + rng.logistic(size=SAMPLES) > 0


def gradient(weights, features, labels):
    return features.T @ (1 / (1 + np.exp(-features @ weights)) - labels) / len(labels)


def train(datasets, average):
    weights = np.zeros(FEATURES)
    for _ in range(STEPS):
        weights -= STEP_SIZE * average([gradient(weights, *data) for data in datasets])
    return weights


with hil.Testbed("lab") as bench:
    # Each device's data lie around a centre of its own, so no device sees the whole problem.
    datasets = [draw_data(rng.normal(0, 0.05, FEATURES)) for _ in bench.devices]
    models = {
        "exact average": train(datasets, lambda gradients: np.mean(gradients, axis=0)),
        "over the air": train(datasets, bench.aggregate),
        "one device alone": train(datasets, lambda gradients: gradients[0]),
    }

features, labels = draw_data(0.0)
accuracy = {name: np.mean((features @ weights > 0) == labels) for name, weights in models.items()}
for name, share in accuracy.items():
    print(f"{name:18}{share:.1%} of held-out labels")
