"""Turns a formula into the columns of a design matrix, with the help of formulaic.

As in formulaic, a term is a product of factors, and a factor is any column, number or Python
expression, whether or not it is categorical. A "spec" holds the terms together with what a fit
learned about them, such as levels and knots, so that other rows get the same columns.
"""
