"""Screening of linear pieces by sparse products, for many columns."""
