"""Injection campaigns: many simulations and searches, and one table."""
