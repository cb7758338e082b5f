# yaml-language-server: $schema=../workflow/schemas/config.schema.json
# Scorpius X-1, with every orbital phase. Planned: 19.5 core-hours, and a depth of 35.
output: results/o3a-sco-x1
seed: 1

data:
  sfts: [sfts/H1/*.sft, sfts/L1/*.sft]
  clean: true
  expect:                       # lets `plan` and `run -n` work until those files are there
    detectors: [H1, L1]
    start: 2019-04-01 15:00:00
    duration_days: 183          # with no gaps; `segments:` in place of these two gives the real count
    tsft: 1024
    overlap: 0.5
    window: tukey 0.5

bands:
  from: 50
  to: 100
  width: 0.25

model:
  name: binary
  alpha: 4.275699
  delta: -0.272973
  asini: [1.44, 3.25]
  period: [68023.67, 68024.02]  # seconds

search:
  coherence: 800                # at 100 Hz the orbit's acceleration allows little more

selection:
  mismatch_trials: 32           # with so many bands, these and the injections cost far more than the search

injections:
  per_depth: 16

follow_up: true
