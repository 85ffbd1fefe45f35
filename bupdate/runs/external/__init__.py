"""Simulators that are programs: templates, processes, and reading their output."""
