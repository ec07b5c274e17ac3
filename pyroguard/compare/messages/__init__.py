"""These modules word the findings, and decide nothing."""
