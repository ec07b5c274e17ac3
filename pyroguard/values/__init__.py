"""Python values, the heap, and the protocol through which the library calls the evaluator."""
