"""How often does a scan find a true association?"""
