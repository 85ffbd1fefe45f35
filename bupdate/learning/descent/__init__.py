"""Gauss-Newton steps, which find a posterior that is too narrow for the members to meet on."""
