import numpy as np
import pytest

from hil.encoding.symbols import COMPLEX, REAL, encoding_of
from hil.phy.estimation import mean_power
from tests.support.bench import complex_normal


@pytest.mark.parametrize(("encoding", "symbols_a_value"), [(COMPLEX, 1), (REAL, 2)])
def test_values_become_symbols_of_the_same_power_and_come_back(encoding, symbols_a_value):
    values = complex_normal(np.random.default_rng(0), 3, 50)
    symbols = encoding.pack(values)
    assert (encoding_of(symbols), symbols.shape) == (encoding, (3, 50 * symbols_a_value))
    assert mean_power(symbols) == pytest.approx(mean_power(values))
    assert encoding.unpack(symbols.mean(axis=0)) == pytest.approx(values.mean(axis=0), abs=1e-6)


@pytest.mark.parametrize("encoding", [COMPLEX, REAL])
def test_the_crest_is_that_of_the_strongest_direction(encoding):
    effective = np.array([[1, 0.5j, 0.2], [1, 1j, 0]])
    heard = effective @ encoding.gaussian_symbols(np.random.default_rng(0), 3, 20_000)
    rotated = heard[..., None] * np.exp(1j * np.linspace(0, np.pi, 16))
    assert encoding.crest_power(effective) == pytest.approx(
        2 * rotated.real.var(axis=1).max(axis=1), rel=0.03
    )
