"""Groundwork that every layer shares."""
