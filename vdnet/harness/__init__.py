"""The benchmark's harness: it fits every model on the same folds, and tabulates the results.

A benchmark reads from top to bottom in `benchmark`:

1. `config` and `entries` read the experiment's settings, and `building` makes models of them.
2. `study` opens the data, and `cases` computes all that no fold changes.
3. `folds` divides the patients into training and test sets.
4. `cross_validation` takes the folds that `fold_cache` has saved, if `model_code` finds them still
   valid, and sends the others to workers. There `fitting` trains a model and `prediction` tests it.
5. `tables` and `summary` score the folds, and `run_folder` and `report` write the results.

Terms:

- An *entry* is the dictionary that a config has for one model.
- A *candidate* is a peak that the front end proposes, and a classifier accepts or rejects.
- A *rule* is a model that finds breaths in the recording itself. A *whole-signal* model is a
  network that does so. Neither uses the front end's candidates.
- A *live minute* is the past minute of signal as a monitor would have it, taken every 15 s.
- A *family* is a patient together with any others who share a recording with them. It is the unit
  that folds keep whole, like a group in scikit-learn's `GroupKFold`.
"""
