"""Studies of qcjax, by question. Run one from the root: python -m benchmarks.speed.fit_speed"""
