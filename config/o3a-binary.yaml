# yaml-language-server: $schema=../workflow/schemas/config.schema.json
# The eight bands of Tenorio, Mérou and Sintes (arXiv:2411.18370), in the first half of O3.
output: results/o3a-binary
seed: 1

data:
  sfts: [sfts/H1/*.sft, sfts/L1/*.sft]
  expect:                       # lets `plan` and `run -n` work until those files are there
    detectors: [H1, L1]
    start: 2019-04-01 15:00:00
    duration_days: 183          # with no gaps; `segments:` in place of these two gives the real count
    tsft: 1024
    overlap: 0.5
    window: tukey 0.5

bands:
  starts: [110.5, 132.625, 168.0, 187.0, 207.125, 228.625, 252.625, 260.625]
  width: 0.125

model:
  name: binary
  asini: [5, 15]
  period_days: [7, 15]

search:
  coarse_pass: true
