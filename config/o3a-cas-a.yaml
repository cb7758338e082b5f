# yaml-language-server: $schema=../workflow/schemas/config.schema.json
# The neutron star in Cassiopeia A, with segments of three days. Planned: 24.3 core-hours, and a depth of 93.5.
output: results/o3a-cas-a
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
  from: 150
  to: 170

model:
  name: isolated
  target: cas-a                 # its position, an age of at least 300 years, and a braking index from 2 to 7

search:
  coherence: 259200

injections:
  per_depth: 50                 # enough for so many bands, which are checked together

follow_up: true
