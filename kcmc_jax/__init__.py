"""Certified bounds on the value of a policy under hidden confounding."""
