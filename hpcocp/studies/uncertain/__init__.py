"""Uncertain data: what a control does for all of them, and the scenarios for which to find a safe one."""
