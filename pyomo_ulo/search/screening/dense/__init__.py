"""Screening by an exact projection, for few columns under many rows."""
