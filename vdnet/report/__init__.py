"""Results for people: the terminal table, HTML pages, figures and experiment tracking."""
