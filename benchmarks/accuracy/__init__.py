"""How close are the estimates to the truth, and to other programs' estimates?"""
