"""Independent references and data, for the tests, the validation and the benchmarks."""
