"""Readers for the files that users bring: tables, graphs and settings."""
