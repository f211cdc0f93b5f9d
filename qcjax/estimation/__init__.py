"""The one path from a sample to estimates and their covariance.

`fitting.py` is the way in. It returns the facts to report (`fit_facts.py`), among them any warnings
(`concerns.py`), and a model to predict from (`fitted_model.py`).
"""
