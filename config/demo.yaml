# yaml-language-server: $schema=../workflow/schemas/config.schema.json
# A whole campaign on simulated data, small enough for two cores. docs/config.md lists every key.
# Relative paths start at the working directory.
output: results/demo
seed: 1

data:
  clean: true                   # take out lines and bursts
  # For real data, replace `simulate` with patterns that match your files:
  #   sfts: [sfts/H1/*.sft, sfts/L1/*.sft]
  simulate:
    detectors: [H1, L1]
    start: 2019-04-01 15:00:00  # UTC, or a GPS time
    duration_days: 30
    tsft: 1024                  # seconds
    overlap: 0.5
    window: tukey 0.5
    sqrt_sn: 1.0e-23            # per root hertz
    signals:                    # a neutron star in a binary, for the search to find
      - f0: 70.56
        alpha: 2.2
        delta: -0.4
        asini: 11.0
        period: 820000          # seconds, or period_days
        tasc: 1239400000
        depth: 22               # sqrt_sn / h0
        cosi: 0.6
        psi: 0.3

bands:
  starts: [70.5, 70.625]        # or from: 100, to: 300
  width: 0.125                  # Hz

model:
  name: binary                  # or isolated, with f1: [lo, hi] and ref_time
  asini: [5, 15]                # light-seconds
  period_days: [7, 15]          # or period, in seconds
  # alpha: [lo, hi] and delta: [lo, hi], in radians, narrow the sky; equal ends fix a parameter

search:
  engine: auto                  # direct, sliding or folded
  oversampling: auto            # the paper's 3.44, or more where the model needs it
  coarse_pass: true             # `folded` takes a third of the time, for under 1 % of the depth
  min_boxes: 2500               # 10000 by default
  number_count_sigmas: 3        # null turns the filter off

selection:
  n_cand: [1, 10, 100]          # candidates to follow up per band
  mismatch_trials: 30           # 100 by default

follow_up: true                 # a verdict on every selected and every rejected box

injections:
  per_depth: 50                 # 500 by default; 0 skips them
  depths: auto
