"""What Python means: a partial evaluator over libcst that leaves a calculus program behind."""
