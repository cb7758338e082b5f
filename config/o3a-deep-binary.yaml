# yaml-language-server: $schema=../workflow/schemas/config.schema.json
# The paper's first band, searched in phase. Planned: 9.9 core-hours, and a depth of 38.
output: results/o3a-deep-binary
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
  starts: [110.5]

model:
  name: binary
  asini: [5, 15]
  period_days: [7, 15]

search:
  coherence: 3000

follow_up: true
