"""Parsing: text in, syntax tree out."""
