"""Recording the code and the files that a fold used, which decides whether it can be reused.

- `model_code` is the way in: `Dependencies` is the record that is saved with each fold.
- `watch` sees which modules some code imports, and which files it reads, as it runs.
- `imported` keeps the user's imported modules in step with their files.
- `values` digests objects, and the classes and functions that a notebook defines.
- `modules` digests files and libraries, and tells the user's modules from installed ones.
"""
