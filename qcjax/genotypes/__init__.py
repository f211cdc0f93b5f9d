"""PLINK, PGEN, BGEN and arrays behind one reader, and choosing variants. It knows no model."""
