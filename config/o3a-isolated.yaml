# yaml-language-server: $schema=../workflow/schemas/config.schema.json
# Isolated stars in the whole sky, around 200 Hz. Planned: 10.0 core-hours, and a depth of 60.
output: results/o3a-isolated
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
  from: 200
  to: 201

model:
  name: isolated
  f1: [-1.0e-9, 0]

search:
  coherence: 43200

follow_up: true
