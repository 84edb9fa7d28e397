"""Whole `state_dict`s, loaded back as a user would. `.ci/run` installs PyTorch for these."""

import runpy
from pathlib import Path

import pytest

import hil
from tests.support.held import given, held

pytestmark = pytest.mark.slow

torch = pytest.importorskip("torch", reason="PyTorch is not installed")


@pytest.fixture(scope="module")
def bench():
    torch.set_num_threads(1)
    with hil.Testbed("lab") as opened:
        yield opened


def new_model(seed):
    torch.manual_seed(seed)
    model = torch.nn.Sequential(torch.nn.Embedding(30, 20), torch.nn.BatchNorm1d(20), torch.nn.Linear(20, 30))
    model[2].weight = model[0].weight
    model[1].running_var = torch.logspace(-3, 2, 20) * (1 + torch.rand(20))
    model[1].num_batches_tracked += 100
    model.register_buffer("positions", torch.arange(512))
    model.register_buffer("mask", torch.ones(16, 16, dtype=torch.bool).tril())
    return model.eval()


@pytest.mark.parametrize("average", [given, held])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_a_whole_state_loads_and_runs(bench, average, dtype):
    states, model = [new_model(seed).to(dtype).state_dict() for seed in range(4)], new_model(4)
    mean = average(bench, states, weights=[1, 2, 3, 7])
    if average is given:
        assert (type(mean), mean["0.weight"].dtype) == (type(states[0]), dtype)
    model.load_state_dict(mean := {key: torch.as_tensor(layer) for key, layer in mean.items()})
    for key in ("positions", "mask", "1.num_batches_tracked"):
        assert torch.equal(model.state_dict()[key], states[0][key])
    assert torch.equal(mean["0.weight"], mean["2.weight"])
    assert model[1].running_var.min() > 0
    assert model(torch.arange(30)).isfinite().all()


def test_the_error_counts_the_rounding_to_bfloat16(bench):
    rows = (100 + torch.randn(4, 2000, generator=torch.Generator().manual_seed(0))).bfloat16()
    mean = bench.aggregate([{"a": row, "b": row.float()} for row in rows])
    errors = [float((layer - rows.double().mean(0)).square().mean()) for layer in mean.values()]
    assert errors[0] > 5 * errors[1]
    assert bench.last_aggregation.measured_mse == pytest.approx(sum(errors) / 2)
    assert bench.last_aggregation.predicted_mse == pytest.approx(sum(errors) / 2, rel=0.15)


def test_a_cnn_with_batch_norm_trains_as_with_exact_averaging(bench):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/federated_cnn.py"))
    exact, _ = example["train"](example["exact_mean"], seed=0, steps=12)
    accuracy, model = example["train"](bench.aggregate, seed=0, steps=12)
    assert accuracy > max(0.9, exact - 0.02)
    assert model[1].num_batches_tracked == 12 * 5
    assert bench.last_aggregation.side_share < 0.02
