"""Calibrate a bench, save the result, and reuse it in a later run.

Writes calibration.json into the working directory.
"""

import hil

BENCH = "lab"  # or your bench's TOML file
FILE = "calibration.json"

with hil.Testbed(BENCH) as bench:
    bench.calibrate().save(FILE)

stored = hil.Calibration.load(FILE)
print("Downlink over uplink, against antenna 0:")
for antenna, phase in enumerate(stored.reciprocity_phase_deg):
    gain = stored.reciprocity_gain_db[antenna]
    print(f"  antenna {antenna}: {gain.value:+5.2f} dB, {phase.value:+7.2f} +/- {phase.std:.2f} degrees")

# A run checks the file against its radios. With "refuse", a stale file is an error, and is not measured anew.
with hil.Testbed(BENCH, {"calibration.file": FILE, "calibration.on_stale": "refuse"}) as bench:
    summary = bench.run(10)
    reused = bench.calibration == stored

print(f"Reused {FILE}: {reused}")
print(f"Measured MSE {summary.measured_mse:.5f}, predicted {summary.predicted_mse:.5f}")
