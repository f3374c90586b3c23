"""Scoring a detector by events: caught before the pedal, lead time, and false alarms per hour."""
