"""Text tables. tables.py reads one: `decoding` gives its lines, `layout` their form, `cells` the numbers."""
