"""The polygenic model of a cohort with relatives. It sees scores, and knows no family."""
