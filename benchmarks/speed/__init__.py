"""How long do fits and scans take, beside other programs?"""
