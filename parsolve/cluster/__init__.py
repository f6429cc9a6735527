"""Batch systems: site profiles, job scripts, and checks of a set-up."""
