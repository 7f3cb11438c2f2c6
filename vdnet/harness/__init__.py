"""The benchmark's harness: it fits every model on the same folds, and tabulates the results.

In the order of a run:

1. `config` and `entries` read the experiment's settings.
2. `data` computes all that no fold changes, once for each case.
3. `splits` divides the patients into training and test sets.
4. `cross_validation` finds the folds that `store` has saved, and `dispatch` sends the others to
   workers. There `fitting` trains a model and `prediction` tests it, while `dependencies` records
   the code and the files that they use.
5. `results` makes the tables and the summary, which `store` writes to the run folder.

Terms:

- An *entry* is the dictionary that a config has for one model.
- A *candidate* is a peak that the front end proposes, and a classifier accepts or rejects.
- A *rule* is a model that finds breaths in the recording itself. A *whole-signal* model is a
  network that does so. Neither uses the front end's candidates.
- A *live minute* is the past minute of signal as a monitor would have it, taken every 15 s.
- A *family* is a patient together with any others who share a recording with them. It is the unit
  that folds keep whole, like a group in scikit-learn's `GroupKFold`.
"""
