"""Cross-fitted debiased machine learning. Needs scikit-learn, the extra ``ml``."""
