"""What code that is not followed may draw, run and write."""
