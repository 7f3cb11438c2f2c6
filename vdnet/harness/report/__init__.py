"""A benchmark's results for people to read.

- `terminal`, `page`, `tracking`: the three outputs, which are text, HTML and Weights & Biases.
- `wording`, `breakdown`: the sentences and tables that text and HTML share.
- `methods`: the methods section.
- `figures`, `worst`: the figures. A new one is listed in `page.FIGURES`.
- `drawing`, `rendering`: the set-up of Matplotlib and of Jinja.
"""
