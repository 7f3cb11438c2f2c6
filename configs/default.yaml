# Every model behind the adaptive front end. Settings that are left out keep their defaults;
# docs/settings.md lists them.
format: 2
folds: 5
repeats: 1
cohort: {name: mixed, patients: 40}  # Simulated, and used only when no DATA is given.
models:
  forest:
  cnn:
  risdal-mlp:
  lowpass:
  emd:
