"""Corrects the forecasts of what moving phases and channels will cost, by how earlier ones turned out."""

_MEMORY = 0.98  # about fifty rounds, since one round's errors scatter as widely as they are large
# The forecast's own weight, in rounds. Those in flight together err alike, so a few of them prove little.
_PRIOR_ROUNDS = 8
_MOST_FOUND_OVER_FORECAST = 10  # one mishap, such as jammed pilots, must not colour the next fifty rounds


class ForecastLesson:
    """Both costs come from beacons and pilots. No data symbol has a part in either."""

    def __init__(self) -> None:
        self._found = self._forecast = 0.0  # running sums

    def corrected(self, forecast: float) -> float:
        if forecast <= 0:
            return forecast
        prior = _PRIOR_ROUNDS * forecast
        return forecast * max(0.0, self._found + prior) / (self._forecast + prior)

    def learn(self, forecast: float, found: float) -> None:
        if forecast > 0:
            self._forecast = _MEMORY * self._forecast + forecast
            self._found = _MEMORY * self._found + min(found, _MOST_FOUND_OVER_FORECAST * forecast)
