"""From labelled rows to a rule, and from a rule to sets. Private. Start reading at `rules/definition.py`."""
