"""Corrects the predicted cost of drifting phases and channels, by how earlier predictions turned out."""

_MEMORY = 0.98  # about fifty rounds, since one round's costs scatter as widely as they are large
# The prediction's own weight, in rounds. Those in the pipeline together err alike, so a few prove little.
_PRIOR_ROUNDS = 8
_MAX_FOUND_OVER_PREDICTED = 10  # one mishap, such as jammed pilots, must not bias the next fifty rounds


class BiasCorrection:
    """Scales a prediction by found over predicted so far. Both come from beacons and pilots alone."""

    def __init__(self) -> None:
        self._found = self._predicted = 0.0  # running sums

    def corrected(self, predicted: float) -> float:
        if predicted <= 0:
            return predicted
        prior = _PRIOR_ROUNDS * predicted
        return predicted * max(0.0, self._found + prior) / (self._predicted + prior)

    def learn(self, predicted: float, found: float) -> None:
        if predicted > 0:
            self._predicted = _MEMORY * self._predicted + predicted
            self._found = _MEMORY * self._found + min(found, _MAX_FOUND_OVER_PREDICTED * predicted)
