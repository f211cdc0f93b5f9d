"""Do tests keep their size, and do intervals cover as often as they claim?"""
