"""Tensors, models and labels as lines of text."""
