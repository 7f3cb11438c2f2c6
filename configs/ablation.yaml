# The CNN's variants. Each differs from the default `cnn` in one way.
folds: 3
rate_feedback: false
baseline: cnn
cohort: {name: mixed, patients: 200}
models:
  cnn:
  context: {model: cnn, grid: {context_s: [6.4, 12.8]}}
  waveform-only: {model: cnn, channels: [waveform]}
  no-compressions: {model: cnn, channels: [waveform, noise, step]}
  no-noise: {model: cnn, channels: [waveform, compressions, step]}
  size: {model: cnn, grid: {width: [8, 32]}}
  fine-stride: {model: cnn, stride: 2}
  sequence: {model: cnn, neighbours: 15}
  no-augmentation: {model: cnn, augment: false}
