# The front end and the protocol of Jaureguibeitia et al. 2020.
format: 2
folds: 10
repeats: 20
calibrate: false  # A majority vote.
rate: median  # From the median interval between breaths, not from their count.
cohort: {name: paper, patients: 423}
frontend:
  fs_hz: 50
  highpass_hz: 0.05
  lowpass_hz: 2.5
  compression_rate_per_min: 100
  remove_steps: false
  lms_step: 0.15
  lms_harmonics: 3
  smoothing_hz: null
  adaptive_band: false
  min_separation_s: 1.5
  fast_breaths: false
  min_phase_s: 0.45
  max_phase_s: 5.5
  keep_misshapen: false
  strict_phases: true
  scale_free: false
  robust_scale: false
models:
  forest: {trees: 100, in_bag_fraction: 0.5, keep_features: 6}
  cnn:
  risdal-mlp:
  lowpass:
