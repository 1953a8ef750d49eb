"""Formats turned into fixed-shape arrays for one back end. Every cost decision is here."""
