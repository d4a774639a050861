"""Filters: what a method builds, and what every verb is written over."""
