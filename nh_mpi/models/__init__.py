"""The contract, the built-in models, and models from formulas, functions and calculators."""
