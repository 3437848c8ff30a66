"""Surveys: every source of a catalogue."""
