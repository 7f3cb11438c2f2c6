"""The tools that are built around the contest. The harness imports none of them."""
