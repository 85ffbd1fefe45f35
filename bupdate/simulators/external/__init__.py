"""Simulators that are programs: their templates, folders and processes."""
